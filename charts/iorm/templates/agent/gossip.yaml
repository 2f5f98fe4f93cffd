{{- $metadata := include "iorm.metadata" (list . "agent" "iorm-gossip") }}
apiVersion: v1
kind: Service
metadata:
  {{- $metadata | nindent 2 }}
spec:
  clusterIP: None
  ipFamilies: [{{ .Values.ipFamily }}]
  # An agent looks for its peers before it is ready.
  publishNotReadyAddresses: true
  selector:
    {{- include "iorm.selector" (list . "agent") | nindent 4 }}
  ports:
    - {name: gossip, port: {{ .Values.gossip.port }}, protocol: UDP}
    - {name: http, port: 9750}
{{- if not .Values.gossip.existingSecret }}
{{- $kept := (lookup "v1" "Secret" .Release.Namespace "iorm-gossip").data | default dict }}
---
apiVersion: v1
kind: Secret
metadata:
  {{- $metadata | nindent 2 }}
data:
  key: {{ $kept.key | default (randAlphaNum 64 | b64enc) | quote }}
  {{- with $kept.extraKey }}
  extraKey: {{ quote . }}
  {{- end }}
{{- end }}
