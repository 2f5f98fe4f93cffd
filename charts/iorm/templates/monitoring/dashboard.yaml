{{- with .Values.monitoring.dashboard }}
{{- if .enabled }}
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "iorm.metadata" (list $ "monitoring" "iorm-dashboard") | nindent 2 }}
    {{- with .labels }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
data:
  iorm.json: |
    {{- $.Files.Get "files/dashboard.json" | required "files/dashboard.json is missing from the chart" | nindent 4 }}
{{- end }}
{{- end }}
