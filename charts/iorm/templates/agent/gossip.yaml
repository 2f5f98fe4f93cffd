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
    - {name: https, port: 9752}
