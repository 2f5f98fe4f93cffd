# A strategic merge patch for TopoLVM's node DaemonSet; see docs/csi-sidecar.md.
# Names and paths follow charts/topolvm/templates/node/daemonset.yaml in github.com/topolvm/topolvm at dc8cddd5.
# With useLegacy, write topolvm.cybozu.com for topolvm.io.
spec:
  template:
    spec:
      containers:
        - name: csi-registrar
          # The chart has these flags in `command`. These come after them, and the last value counts.
          args:
            - --csi-address=/var/lib/kubelet/plugins/topolvm.io/node/iorm.sock
            - --kubelet-registration-path=/var/lib/kubelet/plugins/topolvm.io/node/iorm.sock
        - name: iorm-csi-sidecar
          image: localhost/iorm:0.2.0
          command: [iorm-csi-sidecar, --listen=/csi/iorm.sock, --driver=/csi/csi-topolvm.sock]
          resources:
            requests: {cpu: 5m, memory: 16Mi}
          securityContext:
            runAsUser: 0
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
            seLinuxOptions: {type: spc_t}
          volumeMounts:
            - {name: node-plugin-dir, mountPath: /csi}
            - {name: iorm-socket, mountPath: /run/iorm, readOnly: true}
      volumes:
        - name: iorm-socket
          hostPath: {path: /run/iorm, type: DirectoryOrCreate}
