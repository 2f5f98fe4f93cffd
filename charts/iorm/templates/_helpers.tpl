{{/*
Objects have fixed names. NodeTargets are cluster-scoped and a node has one set of cgroups, so a cluster can hold only
one release, and Helm refuses a second because the ClusterRoles have an owner.

`helm upgrade --reuse-values` leaves out values that the last chart did not have, so those are read with `dig`.

Templates that take a list take the root context and then a component, such as agent or operator.
*/}}

{{- define "iorm.selector" -}}
app.kubernetes.io/name: iorm
app.kubernetes.io/component: {{ index . 1 }}
{{- end }}

{{- define "iorm.labels" -}}
{{- $root := index . 0 -}}
{{ include "iorm.selector" . }}
app.kubernetes.io/instance: {{ $root.Release.Name | quote }}
app.kubernetes.io/version: {{ $root.Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ $root.Release.Service }}
{{- end }}

{{/* The metadata of an object with no namespace. A third item is its name; the default is iorm-COMPONENT. */}}
{{- define "iorm.clusterMetadata" -}}
name: {{ ternary (last .) (print "iorm-" (last .)) (eq (len .) 3) }}
labels:
  {{- include "iorm.labels" . | nindent 2 }}
{{- end }}

{{/* Ends with the labels, so that a caller can add more. */}}
{{- define "iorm.metadata" -}}
namespace: {{ (first .).Release.Namespace | quote }}
{{ include "iorm.clusterMetadata" . }}
{{- end }}

{{- define "iorm.podMetadata" -}}
{{- $values := get (first .).Values (last .) -}}
labels:
  {{- merge (include "iorm.labels" . | fromYaml) $values.podLabels | toYaml | nindent 2 }}
{{- with $values.podAnnotations }}
annotations:
  {{- toYaml . | nindent 2 }}
{{- end }}
{{- end }}

{{/* Where a component's pods run, and how they pull. */}}
{{- define "iorm.placement" -}}
{{- $root := first . -}}
{{- $values := get $root.Values (last .) -}}
enableServiceLinks: false
{{- range $field := list "nodeSelector" "tolerations" "affinity" }}
{{- with get $values $field }}
{{ dict $field . | toYaml }}
{{- end }}
{{- end }}
{{- with $root.Values.image.pullSecrets }}
imagePullSecrets:
  {{- range . }}
  - name: {{ quote . }}
  {{- end }}
{{- end }}
{{- end }}

{{- define "iorm.image" -}}
image: {{ printf "%s:%s" .Values.image.repository (.Values.image.tag | default .Chart.AppVersion) | quote }}
imagePullPolicy: {{ .Values.image.pullPolicy }}
terminationMessagePolicy: FallbackToLogsOnError
{{- end }}

{{/* Empty on any other cluster. */}}
{{- define "iorm.onOpenShift" -}}
{{- $chosen := dig "openshift" "enabled" "auto" .Values.AsMap | toString }}
{{- if or (eq $chosen "true") (and (eq $chosen "auto") (.Capabilities.APIVersions.Has "security.openshift.io/v1")) }}true{{ end }}
{{- end }}

{{/* Meets the `restricted` Pod Security Standard. OpenShift assigns the user, from the namespace's range. */}}
{{- define "iorm.unprivileged" -}}
securityContext:
  runAsNonRoot: true
  {{- if not (include "iorm.onOpenShift" .) }}
  runAsUser: 65532
  runAsGroup: 65532
  {{- end }}
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}
  seccompProfile: {type: RuntimeDefault}
{{- end }}

{{/* The startup probe, which runs often, also makes kubelet check readiness as soon as the program answers. */}}
{{- define "iorm.probes" -}}
startupProbe:
  httpGet: {path: /healthz, port: http}
  periodSeconds: 1
  timeoutSeconds: 5
  failureThreshold: 120
readinessProbe:
  httpGet: {path: /readyz, port: http}
  periodSeconds: 3
  timeoutSeconds: 5
livenessProbe:
  httpGet: {path: /healthz, port: http}
  periodSeconds: 10
  timeoutSeconds: 5
  failureThreshold: 6
{{- end }}

{{/* The body of a binding: takes the root context, the role's kind, and the name that role and account share. */}}
{{- define "iorm.binding" -}}
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: {{ index . 1 }}
  name: {{ last . }}
subjects:
  - kind: ServiceAccount
    name: {{ last . }}
    namespace: {{ (first .).Release.Namespace | quote }}
{{- end }}

{{/* The rules that let a program ask who holds a bearer token, and what that user may read. */}}
{{- define "iorm.reviewRules" -}}
- apiGroups: [authentication.k8s.io]
  resources: [tokenreviews]
  verbs: [create]
- apiGroups: [authorization.k8s.io]
  resources: [subjectaccessreviews]
  verbs: [create]
{{- end }}

{{- define "iorm.anyAddress" -}}
{{ ternary "[::]" "0.0.0.0" (eq .Values.ipFamily "IPv6") }}
{{- end }}
