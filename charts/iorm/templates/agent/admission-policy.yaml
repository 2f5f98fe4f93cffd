{{- if .Values.admissionPolicy.enabled }}
{{- $metadata := include "iorm.clusterMetadata" (list . "agent" "iorm-agent-own-node") }}
# All agents share one account, so RBAC cannot tell them apart. The node's name in a pod's token can.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  {{- $metadata | nindent 2 }}
spec:
  failurePolicy: Fail
  matchConstraints:
    resourceRules:
      - apiGroups: [iorm.io]
        apiVersions: ["*"]
        resources: [nodetargets, nodetargets/status]
        operations: [CREATE, UPDATE]
      - apiGroups: [coordination.k8s.io]
        apiVersions: ["*"]
        resources: [leases]
        operations: [CREATE, UPDATE]
  matchConditions:
    - name: from-an-agent
      expression: request.userInfo.username == 'system:serviceaccount:{{ .Release.Namespace }}:iorm-agent'
  validations:
    # A Lease is named iorm-agent-NODE, or NODE where that would be too long.
    - expression: >-
        request.userInfo.?extra[?'authentication.kubernetes.io/node-name'].orValue([]).exists(node,
        object.metadata.name == (request.resource.resource == 'leases' && size(node) <= 242 ? 'iorm-agent-' : '') + node)
      message: an agent may write only the NodeTarget and the Lease of the node that its pod runs on
      reason: Forbidden
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  {{- $metadata | nindent 2 }}
spec:
  policyName: iorm-agent-own-node
  validationActions: [Deny]
{{- end }}
