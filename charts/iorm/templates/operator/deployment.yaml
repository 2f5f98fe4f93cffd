{{- $operator := list . "operator" }}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "iorm.metadata" $operator | nindent 2 }}
spec:
  replicas: {{ .Values.operator.replicas }}
  selector:
    matchLabels:
      {{- include "iorm.selector" $operator | nindent 6 }}
  template:
    metadata:
      {{- include "iorm.podMetadata" $operator | nindent 6 }}
    spec:
      serviceAccountName: iorm-operator
      {{- with .Values.operator.priorityClassName }}
      priorityClassName: {{ quote . }}
      {{- end }}
      {{- include "iorm.placement" $operator | nindent 6 }}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          # A cluster of one node runs both.
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              {{- include "iorm.selector" $operator | nindent 14 }}
          matchLabelKeys: [pod-template-hash]
      containers:
        - name: operator
          {{- include "iorm.image" . | nindent 10 }}
          command: [iorm-operator, run]
          args:
            - --namespace={{ .Release.Namespace }}
            - --leader-elect
            - --http-listen={{ include "iorm.anyAddress" . }}:9751
            - --baseline-block={{ .Values.settings.baselineBlock }}
            - --log-format={{ .Values.log.format }}
          env:
            - name: IORM_NODE_NAME
              valueFrom:
                fieldRef: {fieldPath: spec.nodeName}
            - {name: IORM_HTTPS_LISTEN, value: "{{ include "iorm.anyAddress" . }}:9753"}
            - {name: IORM_APPLY_CRDS, value: {{ ternary "outdated" "missing" .Values.crds.upgrade }}}
            {{- if not .Values.gossip.existingSecret }}
            - {name: IORM_GOSSIP_SECRET, value: iorm-gossip}
            {{- end }}
            {{- with .Values.operator.extraEnv }}
            {{- toYaml . | nindent 12 }}
            {{- end }}
          ports:
            - {name: http, containerPort: 9751}
            - {name: https, containerPort: 9753}
          {{- include "iorm.probes" . | nindent 10 }}
          resources:
            {{- toYaml .Values.operator.resources | nindent 12 }}
          {{- include "iorm.unprivileged" . | nindent 10 }}
---
apiVersion: v1
kind: Service
metadata:
  {{- include "iorm.metadata" $operator | nindent 2 }}
spec:
  clusterIP: None
  selector:
    {{- include "iorm.selector" $operator | nindent 4 }}
  ports:
    - {name: http, port: 9751}
    - {name: https, port: 9753}
