//! Asks the API server whose a token is, and whether that user may `get` the route as a non-resource URL.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use axum::extract::{Request, State};
use axum::http::{StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use k8s_openapi::api::authentication::v1::{TokenReview, TokenReviewSpec};
use k8s_openapi::api::authorization::v1::{NonResourceAttributes, SubjectAccessReview, SubjectAccessReviewSpec};
use kube::api::PostParams;
use kube::{Api, Client};
use parking_lot::Mutex;
use ring::digest::{SHA256, digest};
use tokio::time::{Instant, Interval, MissedTickBehavior, interval, timeout};

/// How long a grant stands before it is reviewed again.
const GRANT_TERM: Duration = Duration::from_secs(60);
/// How long it stands while the API server does not answer, which is when metrics are needed most.
const OUTAGE_TERM: Duration = Duration::from_secs(15 * 60);
const MOST_GRANTS: usize = 256;
/// Between two reviews of tokens with no grant, so that made-up ones cannot load the API server.
const STRANGER_GAP: Duration = Duration::from_millis(100);
const REVIEW_TIMEOUT: Duration = Duration::from_secs(3);

const UNREVIEWED: &str = "cannot review the token: the API server is down, or this pod may not create TokenReviews and SubjectAccessReviews\n";

#[derive(Clone, Copy, PartialEq)]
enum Verdict {
    Granted,
    Unauthenticated,
    Forbidden,
    Unknown,
}

/// A token's hash, and a route.
type Key = (Vec<u8>, String);

pub struct Reviewer {
    client: Client,
    /// When each was last reviewed. Refusals are not kept, so no stranger can push a grant out.
    grants: Mutex<HashMap<Key, Instant>>,
    strangers: tokio::sync::Mutex<Interval>,
}

pub async fn guard(State(reviewer): State<Arc<Reviewer>>, request: Request, next: Next) -> Response {
    let credentials = request.headers().get(header::AUTHORIZATION).and_then(|it| it.to_str().ok()?.split_once(' '));
    let route = request.uri().path();
    let verdict = match credentials {
        Some((scheme, token)) if scheme.eq_ignore_ascii_case("bearer") => reviewer.decide(token.trim(), route).await,
        _ => Verdict::Unauthenticated,
    };
    match verdict {
        Verdict::Granted => next.run(request).await,
        Verdict::Unauthenticated => {
            let challenge = [(header::WWW_AUTHENTICATE, "Bearer")];
            (StatusCode::UNAUTHORIZED, challenge, "send a bearer token that the API server accepts\n").into_response()
        }
        Verdict::Forbidden => {
            let advice = format!("this user needs a ClusterRole with the verb get on the non-resource URL {route}\n");
            (StatusCode::FORBIDDEN, advice).into_response()
        }
        Verdict::Unknown => (StatusCode::SERVICE_UNAVAILABLE, UNREVIEWED).into_response(),
    }
}

impl Reviewer {
    pub fn new(client: Client) -> Self {
        let mut strangers = interval(STRANGER_GAP);
        strangers.set_missed_tick_behavior(MissedTickBehavior::Delay);
        Self { client, grants: Mutex::default(), strangers: strangers.into() }
    }

    async fn decide(&self, token: &str, route: &str) -> Verdict {
        let key = (digest(&SHA256, token.as_bytes()).as_ref().to_vec(), route.to_owned());
        let age = self.grants.lock().get(&key).map(Instant::elapsed).filter(|age| *age < OUTAGE_TERM);
        match age {
            Some(age) if age < GRANT_TERM => return Verdict::Granted,
            Some(_) => {}
            None => drop(self.strangers.lock().await.tick().await),
        }
        let verdict = match timeout(REVIEW_TIMEOUT, self.review(token, route)).await {
            Ok(Ok(verdict)) => verdict,
            _ if age.is_some() => return Verdict::Granted,
            Ok(Err(error)) => {
                tracing::debug!(%error, "cannot review a token");
                Verdict::Unknown
            }
            Err(_) => Verdict::Unknown,
        };
        let mut grants = self.grants.lock();
        grants.retain(|other, reviewed| *other != key && reviewed.elapsed() < OUTAGE_TERM);
        if verdict == Verdict::Granted && grants.len() < MOST_GRANTS {
            grants.insert(key, Instant::now());
        }
        verdict
    }

    async fn review(&self, token: &str, route: &str) -> kube::Result<Verdict> {
        let spec = TokenReviewSpec { token: Some(token.to_owned()), audiences: None };
        let question = TokenReview { spec, ..TokenReview::default() };
        let answer = Api::all(self.client.clone()).create(&PostParams::default(), &question).await?;
        let user = answer.status.filter(|status| status.authenticated == Some(true)).and_then(|status| status.user);
        let Some(user) = user else { return Ok(Verdict::Unauthenticated) };

        let spec = SubjectAccessReviewSpec {
            user: user.username,
            uid: user.uid,
            groups: user.groups,
            extra: user.extra,
            non_resource_attributes: Some(NonResourceAttributes { path: Some(route.into()), verb: Some("get".into()) }),
            resource_attributes: None,
        };
        let question = SubjectAccessReview { spec, ..SubjectAccessReview::default() };
        let answer = Api::all(self.client.clone()).create(&PostParams::default(), &question).await?;
        Ok(if answer.status.is_some_and(|status| status.allowed) { Verdict::Granted } else { Verdict::Forbidden })
    }
}
