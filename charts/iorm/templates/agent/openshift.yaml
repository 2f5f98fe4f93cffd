{{- if include "iorm.onOpenShift" . }}
# No narrower built-in SecurityContextConstraints allow hostPath together with CAP_BPF, seccomp and an SELinux type.
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  {{- include "iorm.metadata" (list . "agent" "iorm-agent-scc") | nindent 2 }}
rules:
  - apiGroups: [security.openshift.io]
    resources: [securitycontextconstraints]
    resourceNames: [privileged]
    verbs: [use]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  {{- include "iorm.metadata" (list . "agent" "iorm-agent-scc") | nindent 2 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: iorm-agent-scc}
subjects:
  - {kind: ServiceAccount, name: iorm-agent, namespace: {{ quote .Release.Namespace }}}
{{- end }}
