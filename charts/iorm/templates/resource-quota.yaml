{{- /* GKE admits a pod of a critical priority class only in a namespace that has a quota for the class. */}}
{{- $classes := list }}
{{- range list .Values.agent.priorityClassName .Values.operator.priorityClassName | compact | uniq }}
{{- if hasPrefix "system-" . }}
{{- $classes = append $classes . }}
{{- end }}
{{- end }}
{{- if and $classes (dig "resourceQuota" "enabled" true .Values.AsMap) }}
apiVersion: v1
kind: ResourceQuota
metadata:
  {{- include "iorm.metadata" (list . "quota" "iorm-critical-pods") | nindent 2 }}
spec:
  # It is there to permit, and is too high to bind.
  hard:
    pods: 1M
  scopeSelector:
    matchExpressions:
      - scopeName: PriorityClass
        operator: In
        values: {{ toJson $classes }}
{{- end }}
