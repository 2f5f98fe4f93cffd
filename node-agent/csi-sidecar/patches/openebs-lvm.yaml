# A strategic merge patch for the node DaemonSet of OpenEBS Local PV LVM; see docs/csi-sidecar.md.
# Names and paths follow deploy/helm/charts/templates/lvm-node.yaml in github.com/openebs/lvm-localpv at 069585a8,
# and the values of release 1.5.0.
spec:
  template:
    spec:
      containers:
        - name: csi-node-driver-registrar
          env:
            - {name: ADDRESS, value: /plugin/iorm.sock}
            - {name: DRIVER_REG_SOCK_PATH, value: /var/lib/kubelet/plugins/lvm-localpv/iorm.sock}
        - name: iorm-csi-sidecar
          image: localhost/iorm:0.2.0
          command: [iorm-csi-sidecar, --listen=/csi/iorm.sock, --driver=/csi/csi.sock]
          resources:
            requests: {cpu: 5m, memory: 16Mi}
          securityContext:
            runAsUser: 0
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
            seLinuxOptions: {type: spc_t}
          volumeMounts:
            - {name: plugin-dir, mountPath: /csi}
            - {name: iorm-socket, mountPath: /run/iorm, readOnly: true}
      volumes:
        - name: iorm-socket
          hostPath: {path: /run/iorm, type: DirectoryOrCreate}
