{{- if .Values.networkPolicy.enabled }}
{{- range $component := list "agent" "operator" }}
{{- $this := list $ $component }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "iorm.metadata" $this | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "iorm.selector" $this | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    - ports:
        - {port: http, protocol: TCP}
        - {port: https, protocol: TCP}
      {{- with $.Values.networkPolicy.httpFrom }}
      from:
        {{- toYaml . | nindent 8 }}
      {{- end }}
    {{- if eq $component "agent" }}
    - ports:
        - {port: {{ $.Values.gossip.port }}, protocol: UDP}
      from:
        - podSelector:
            matchLabels:
              {{- include "iorm.selector" $this | nindent 14 }}
    {{- end }}
{{- end }}
{{- end }}
