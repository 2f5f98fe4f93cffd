{{/*
A Job that runs iorm-operator once, with an account and permissions that exist only while it does.
Takes a dict: root, name, events, args and, optionally, retries, clusterRules, and rules for the release's namespace.
*/}}
{{- define "iorm.hook" -}}
{{- $root := .root }}
{{- $this := list $root "hook" .name }}
{{- $annotations := dict "helm.sh/hook" .events "helm.sh/hook-delete-policy" "before-hook-creation,hook-succeeded" }}
{{- $first := dict "annotations" (merge (dict "helm.sh/hook-weight" "-1") $annotations) | toYaml }}
apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "iorm.metadata" $this | nindent 2 }}
  {{- $first | nindent 2 }}
{{- range $kind, $rules := dict "ClusterRole" .clusterRules "Role" .rules }}
{{- if $rules }}
{{- $metadata := include (ternary "iorm.metadata" "iorm.clusterMetadata" (eq $kind "Role")) $this }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}
metadata:
  {{- $metadata | nindent 2 }}
  {{- $first | nindent 2 }}
rules:
  {{- toYaml $rules | nindent 2 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}Binding
metadata:
  {{- $metadata | nindent 2 }}
  {{- $first | nindent 2 }}
{{ include "iorm.binding" (list $root $kind $.name) }}
{{- end }}
{{- end }}
---
apiVersion: batch/v1
kind: Job
metadata:
  {{- include "iorm.metadata" $this | nindent 2 }}
  annotations:
    {{- toYaml $annotations | nindent 4 }}
spec:
  backoffLimit: {{ dig "retries" 1 . }}
  template:
    metadata:
      labels:
        {{- include "iorm.labels" $this | nindent 8 }}
    spec:
      serviceAccountName: {{ .name }}
      restartPolicy: Never
      {{- /* No priority class: a first install has no quota for one yet. */}}
      {{- include "iorm.placement" (list $root "operator") | nindent 6 }}
      containers:
        - name: hook
          {{- include "iorm.image" $root | nindent 10 }}
          command: [iorm-operator]
          args: {{ toJson .args }}
          resources:
            {{- toYaml $root.Values.operator.resources | nindent 12 }}
          {{- include "iorm.unprivileged" $root | nindent 10 }}
{{- end }}
