{{- /* The key is in no manifest, so a rollback cannot bring an old one back. */}}
{{- define "iorm.gossipKeyHook" -}}
name: iorm-gossip-key
events: pre-install,pre-upgrade
args: [gossip-key, "--namespace={{ .Release.Namespace }}"]
rules:
  - apiGroups: [""]
    resources: [secrets]
    resourceNames: [iorm-gossip]
    verbs: [get, create, patch]
{{- end }}
{{- if not .Values.gossip.existingSecret }}
{{- $secret := lookup "v1" "Secret" .Release.Namespace "iorm-gossip" }}
{{- if ne (dig "metadata" "annotations" "helm.sh/resource-policy" "" $secret) "keep" }}
{{ include "iorm.hook" (set (include "iorm.gossipKeyHook" . | fromYaml) "root" .) }}
{{- end }}
{{- end }}
