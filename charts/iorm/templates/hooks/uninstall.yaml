{{- /* The kernel keeps a limit after its agent is gone, so the agents must remove theirs before Helm removes them. */}}
{{- define "iorm.uninstallHook" -}}
name: iorm-uninstall
events: pre-delete
args: [uninstall, "--namespace={{ .Release.Namespace }}"]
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
    verbs: [patch]
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [create]
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    resourceNames: [iorm-operator]
    verbs: [get, update, delete]
{{- end }}
{{ include "iorm.hook" (set (include "iorm.uninstallHook" . | fromYaml) "root" .) }}
