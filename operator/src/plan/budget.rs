//! The names of budgets. To an agent each budget is a tenant, so `budgetPer: Namespace` needs nothing of it.

use iorm_crds::StorageTenantSpec;

/// The budget that a tenant's volumes in this namespace draw on. No object's name has a slash, so none is ambiguous.
pub fn name(tenant: &str, spec: &StorageTenantSpec, namespace: &str) -> String {
    if spec.is_per_namespace() { format!("{tenant}/{namespace}") } else { tenant.to_owned() }
}

pub fn tenant(budget: &str) -> &str {
    budget.split_once('/').map_or(budget, |(tenant, _)| tenant)
}

pub fn namespace(budget: &str) -> Option<&str> {
    budget.split_once('/').map(|(_, namespace)| namespace)
}
