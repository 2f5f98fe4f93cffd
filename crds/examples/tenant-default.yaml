# Each namespace with this label has 2,000 IOPS to itself, unless another tenant selects it.
apiVersion: iorm.io/v1alpha1
kind: StorageTenant
metadata:
  name: teams
spec:
  budgetPer: Namespace
  limits:
    iops: 2000
  selector:
    namespaceSelector:
      matchLabels: {kind: team}
