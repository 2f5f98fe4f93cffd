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
          {{- with .Values.operator.extraEnv }}
          env:
            {{- toYaml . | nindent 12 }}
          {{- end }}
          ports:
            - {name: http, containerPort: 9751}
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
