# What lets the cluster's own pods past mounted/admission.yaml. GKE has such a quota too.
apiVersion: v1
kind: ResourceQuota
metadata: {name: critical-pods, namespace: kube-system}
spec:
  hard: {pods: 1G}
  scopeSelector:
    matchExpressions:
      - {scopeName: PriorityClass, operator: In, values: [system-node-critical, system-cluster-critical]}
