{{- $agent := list . "agent" }}
{{- $hostMountinfo := dig "agent" "hostMountinfo" true .Values.AsMap }}
apiVersion: apps/v1
kind: DaemonSet
metadata:
  {{- include "iorm.metadata" $agent | nindent 2 }}
spec:
  selector:
    matchLabels:
      {{- include "iorm.selector" $agent | nindent 6 }}
  updateStrategy:
    type: RollingUpdate
    # Never two agents on a node. The kernel keeps the old one's limits until the new one adopts them.
    rollingUpdate:
      maxSurge: 0
      maxUnavailable: {{ .Values.agent.maxUnavailable }}
  template:
    metadata:
      {{- include "iorm.podMetadata" $agent | nindent 6 }}
    spec:
      serviceAccountName: iorm-agent
      {{- with .Values.agent.priorityClassName }}
      priorityClassName: {{ quote . }}
      {{- end }}
      {{- include "iorm.placement" $agent | nindent 6 }}
      containers:
        - name: agent
          {{- include "iorm.image" . | nindent 10 }}
          command: [iorm-agent, run]
          args:
            - --kubernetes
            - --node-name=$(NODE_NAME)
            - {{ print "--kubelet-dir=" .Values.agent.kubeletDir | quote }}
            - --cgroup-root=/host/cgroup
            - --state-dir=/var/lib/iorm
            - --socket=/run/iorm/agent.sock
            - --http-listen={{ include "iorm.anyAddress" . }}:9750
            - --gossip-listen={{ include "iorm.anyAddress" . }}:{{ .Values.gossip.port }}
            - --gossip-advertise={{ ternary "[$(POD_IP)]" "$(POD_IP)" (eq .Values.ipFamily "IPv6") }}:{{ .Values.gossip.port }}
            - --gossip-peers=iorm-gossip.{{ .Release.Namespace }}.svc:{{ .Values.gossip.port }}
            - --gossip-key-file=/etc/iorm/gossip/key
            - --gossip-extra-key-file=/etc/iorm/gossip/extraKey
            - --baseline-block={{ .Values.settings.baselineBlock }}
            - --large-threshold={{ .Values.settings.largeThreshold }}
            - --quantum={{ .Values.settings.quantum }}
            - --exact-cost={{ ternary "auto" "off" .Values.agent.exactCost }}
            - --log-format={{ .Values.log.format }}
          env:
            - name: NODE_NAME
              valueFrom:
                fieldRef: {fieldPath: spec.nodeName}
            - name: POD_IP
              valueFrom:
                fieldRef: {fieldPath: status.podIP}
            - {name: IORM_HTTPS_LISTEN, value: "{{ include "iorm.anyAddress" . }}:9752"}
            - {name: IORM_RELEASE_NAMESPACE, value: {{ quote .Release.Namespace }}}
            - {name: IORM_BDI_ROOT, value: /host/bdi}
            - name: IORM_VOLUME_METRICS
              value: {{ dig "monitoring" "volumeMetrics" true .Values.AsMap | quote }}
            {{- if $hostMountinfo }}
            - {name: IORM_HOST_MOUNTINFO, value: /host/mountinfo}
            {{- end }}
            {{- with .Values.agent.extraEnv }}
            {{- toYaml . | nindent 12 }}
            {{- end }}
          ports:
            - {name: http, containerPort: 9750}
            - {name: https, containerPort: 9752}
            - {name: gossip, containerPort: {{ .Values.gossip.port }}, protocol: UDP}
          {{- include "iorm.probes" . | nindent 10 }}
          resources:
            {{- toYaml .Values.agent.resources | nindent 12 }}
          # The limit files belong to root, and writing them takes no capability.
          securityContext:
            runAsUser: 0
            runAsGroup: 0
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
              {{- if .Values.agent.exactCost }}
              # The probe also reads /sys/kernel/btf, which every container's own /sys has.
              add: [BPF, PERFMON]
              {{- end }}
            seccompProfile: {type: RuntimeDefault}
            {{- with .Values.agent.seLinuxType }}
            seLinuxOptions: {type: {{ quote . }}}
            {{- end }}
          volumeMounts:
            - {name: cgroup, mountPath: /host/cgroup}
            - {name: bdi, mountPath: /host/bdi}
            - {name: state, mountPath: /var/lib/iorm}
            - {name: socket, mountPath: /run/iorm}
            - {name: gossip-key, mountPath: /etc/iorm/gossip, readOnly: true}
            {{- if $hostMountinfo }}
            - {name: mountinfo, mountPath: /host/mountinfo, readOnly: true}
            {{- end }}
            # Propagation shows the agent new mounts, and keeps it from holding old ones.
            - name: kubelet
              mountPath: {{ quote .Values.agent.kubeletDir }}
              readOnly: true
              mountPropagation: HostToContainer
      volumes:
        - name: cgroup
          hostPath: {path: /sys/fs/cgroup, type: Directory}
        # A container's own /sys is read-only, and the bounds on dirty data are written here.
        - name: bdi
          hostPath: {path: /sys/devices/virtual/bdi, type: Directory}
        - name: state
          hostPath: {path: {{ quote .Values.agent.stateDir }}, type: DirectoryOrCreate}
        - name: socket
          hostPath: {path: {{ quote .Values.agent.socketDir }}, type: DirectoryOrCreate}
        - name: gossip-key
          secret:
            secretName: {{ .Values.gossip.existingSecret | default "iorm-gossip" | quote }}
            defaultMode: 256 # 0400
        {{- if $hostMountinfo }}
        - name: mountinfo
          hostPath: {path: /proc/1/mountinfo, type: File}
        {{- end }}
        - name: kubelet
          hostPath: {path: {{ quote .Values.agent.kubeletDir }}, type: Directory}
