{{- /* The kernel keeps a limit after its agent is gone, so the agents must remove theirs before Helm removes them. */}}
{{- define "iorm.uninstallHook" -}}
name: iorm-uninstall
events: pre-delete
# A second try would lift the other nodes' limits once more, and wait for the same agent.
retries: 0
args:
  - uninstall
  - --namespace={{ .Release.Namespace }}
  - --timeout={{ dig "uninstall" "timeout" "60s" .Values.AsMap }}
  {{- if not .Values.gossip.existingSecret }}
  - --gossip-secret=iorm-gossip
  {{- end }}
clusterRules:
  - apiGroups: [iorm.io]
    resources: [nodetargets]
    verbs: [list, patch, delete]
  - apiGroups: [""]
    resources: [nodes]
    verbs: [list]
rules:
  - apiGroups: [apps]
    resources: [deployments/scale]
    resourceNames: [iorm-operator]
    verbs: [get, patch]
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [create]
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    resourceNames: [iorm-operator]
    verbs: [get, update, delete]
  {{- if not .Values.gossip.existingSecret }}
  - apiGroups: [""]
    resources: [secrets]
    resourceNames: [iorm-gossip]
    verbs: [delete]
  {{- end }}
{{- end }}
{{ include "iorm.hook" (set (include "iorm.uninstallHook" . | fromYaml) "root" .) }}
