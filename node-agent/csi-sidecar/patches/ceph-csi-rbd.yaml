# A strategic merge patch for the node DaemonSet of Ceph-CSI RBD; see docs/csi-sidecar.md.
# Names and paths follow deploy/rbd/kubernetes/csi-rbdplugin.yaml in github.com/ceph/ceph-csi at 004f647a (v3.13.1).
spec:
  template:
    spec:
      containers:
        - name: driver-registrar
          args:
            - --v=1
            - --csi-address=/csi/iorm.sock
            - --kubelet-registration-path=/var/lib/kubelet/plugins/rbd.csi.ceph.com/iorm.sock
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
            - {name: socket-dir, mountPath: /csi}
            - {name: iorm-socket, mountPath: /run/iorm, readOnly: true}
      volumes:
        - name: iorm-socket
          hostPath: {path: /run/iorm, type: DirectoryOrCreate}
