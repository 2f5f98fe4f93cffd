# Throttles nothing. Watch it with `kubectl iorm top`, choose the limit, then remove the mode.
apiVersion: iorm.io/v1alpha1
kind: StorageTenant
metadata:
  name: analytics
spec:
  mode: Observe
  limits:
    throughput: 1Gi
  selector:
    namespaceSelector:
      matchLabels: {team: analytics}
