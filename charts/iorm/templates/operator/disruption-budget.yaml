{{- $operator := list . "operator" }}
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  {{- include "iorm.metadata" $operator | nindent 2 }}
spec:
  maxUnavailable: 1
  # On the last node, the replica that is left turns unready, and so lets the drain end.
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      {{- include "iorm.selector" $operator | nindent 6 }}
