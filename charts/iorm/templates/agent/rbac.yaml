{{- $agent := list . "agent" }}
apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "iorm.metadata" $agent | nindent 2 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  {{- include "iorm.clusterMetadata" $agent | nindent 2 }}
rules:
  - apiGroups: [iorm.io]
    resources: [nodetargets]
    verbs: [get, list, watch]
  - apiGroups: [iorm.io]
    resources: [nodetargets/status]
    verbs: [patch]
  # This and the Services tell an uninstall from an upgrade.
  - apiGroups: [""]
    resources: [namespaces]
    resourceNames: [{{ quote .Release.Namespace }}]
    verbs: [list, watch]
  {{- include "iorm.reviewRules" . | nindent 2 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  {{- include "iorm.clusterMetadata" $agent | nindent 2 }}
{{ include "iorm.binding" (list . "ClusterRole" "iorm-agent") }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  {{- include "iorm.metadata" $agent | nindent 2 }}
rules:
  # The admission policy narrows this to the Lease of the agent's own node.
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [create, patch]
  - apiGroups: [""]
    resources: [services]
    verbs: [list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  {{- include "iorm.metadata" $agent | nindent 2 }}
{{ include "iorm.binding" (list . "Role" "iorm-agent") }}
