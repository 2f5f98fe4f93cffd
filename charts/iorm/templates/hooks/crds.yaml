{{- define "iorm.crdsHook" -}}
name: iorm-crds
# Before an install too: the CRDs of an older release may still be there.
events: pre-install,pre-upgrade
args: [crds, --apply]
clusterRules:
  - apiGroups: [apiextensions.k8s.io]
    resources: [customresourcedefinitions]
    resourceNames: [hardwaregenerations.iorm.io, nodetargets.iorm.io, storagetenants.iorm.io]
    verbs: [get, create, patch]
{{- end }}
{{- if .Values.crds.upgrade }}
{{ include "iorm.hook" (set (include "iorm.crdsHook" . | fromYaml) "root" .) }}
{{- end }}
