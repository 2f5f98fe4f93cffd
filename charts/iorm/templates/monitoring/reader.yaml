{{- if .Values.monitoring.serviceMonitor.enabled }}
{{- $this := list . "monitoring" "iorm-metrics" }}
# Every agent sees the token that it is scraped with. So this is not Prometheus's own, and can only read metrics.
apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "iorm.metadata" $this | nindent 2 }}
---
apiVersion: v1
kind: Secret
type: kubernetes.io/service-account-token
metadata:
  {{- include "iorm.metadata" $this | nindent 2 }}
  annotations:
    kubernetes.io/service-account.name: iorm-metrics
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  {{- include "iorm.clusterMetadata" $this | nindent 2 }}
{{ include "iorm.binding" (list . "ClusterRole" "iorm-metrics") }}
---
{{- end }}
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  {{- include "iorm.clusterMetadata" (list . "monitoring" "iorm-metrics") | nindent 2 }}
rules:
  - nonResourceURLs: [/metrics]
    verbs: [get]
