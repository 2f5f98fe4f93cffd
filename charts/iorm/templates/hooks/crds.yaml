{{- define "iorm.crdsHook" -}}
name: iorm-crds
events: pre-install,pre-upgrade
args: [crds, --apply]
clusterRules:
  - apiGroups: [apiextensions.k8s.io]
    resources: [customresourcedefinitions]
    resourceNames: [hardwaregenerations.iorm.io, nodetargets.iorm.io, storagetenants.iorm.io]
    verbs: [get, create, patch]
{{- end }}
{{- if or .Values.crds.upgrade (not (.Capabilities.APIVersions.Has "iorm.io/v1alpha1")) }}
{{ include "iorm.hook" (set (include "iorm.crdsHook" . | fromYaml) "root" .) }}
{{- end }}
