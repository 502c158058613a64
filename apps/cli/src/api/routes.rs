use std::sync::Arc;

use axum::Router;
use axum::extract::Request;
use axum::handler::Handler;
use axum::http::{Method, Uri};
use axum::middleware::map_request;
use axum::routing::{MethodFilter, MethodRouter};
use muster::text::nearest;

use super::openapi::{Described, Document, Operation};
use super::{ApiError, ApiResult, App, Json, StatusCode};

const DOCUMENT_PATH: &str = "/openapi.json";

/// Routes, each with its description.
#[derive(Default)]
pub(crate) struct Routes(Vec<Route>);

struct Route {
    outline: Outline,
    handler: MethodRouter<App>,
}

struct Outline {
    method: Method,
    path: &'static str,
    summary: &'static str,
    describe: fn(&mut Operation<'_>),
}

macro_rules! verbs {
    ($($verb:ident $method:ident),*) => {$(
        pub(crate) fn $verb<H, T: 'static, Inputs>(
            mut self,
            path: &'static str,
            summary: &'static str,
            handler: H,
        ) -> Self
        where
            H: Handler<T, App> + Described<Inputs>,
        {
            let handler = axum::routing::on(MethodFilter::$method, handler);
            let describe = <H as Described<Inputs>>::describe;
            let outline = Outline { method: Method::$method, path, summary, describe };
            self.0.push(Route { outline, handler });
            self
        }
    )*};
}

impl Routes {
    verbs!(get GET, post POST, put PUT, patch PATCH, delete DELETE);

    pub(crate) fn merge(mut self, other: Self) -> Self {
        self.0.extend(other.0);
        self
    }

    /// The routes, their OpenAPI document, and errors for all else.
    pub(super) fn into_router(self) -> Router<App> {
        let (mut router, mut outlines) = (Router::new(), Vec::new());
        for Route { outline, handler } in self.0 {
            let known: Arc<[String]> = outline.add_to(&mut Document::new()).query_names().into();
            let strict = move |request| std::future::ready(refuse_unknown(request, &known));
            router = router.route(outline.path, handler.route_layer(map_request(strict)));
            outlines.push(outline);
        }
        let outlines = Arc::new(outlines);
        // Kept, the document would take a megabyte in every node, and few are ever asked for it.
        let document = move || std::future::ready(Json(describe(&outlines)));
        (router.route(DOCUMENT_PATH, axum::routing::get(document)))
            .method_not_allowed_fallback(wrong_method)
            .fallback(no_route)
    }
}

impl Outline {
    fn add_to<'a>(&self, document: &'a mut Document) -> Operation<'a> {
        let mut operation = document.add(&self.method, self.path, self.summary);
        (self.describe)(&mut operation);
        operation
    }
}

fn describe(outlines: &[Outline]) -> serde_json::Value {
    let mut document = Document::new();
    outlines.iter().for_each(|outline| _ = outline.add_to(&mut document));
    let mut own = document.add(&Method::GET, DOCUMENT_PATH, "This description.");
    own.raw_reply("application/json", "OpenAPI 3.1.");
    document.finish()
}

/// A misspelt `ack` or `consistent` must not pass for the weaker default.
fn refuse_unknown(request: Request, known: &[String]) -> ApiResult<Request> {
    let pairs = request.uri().query().unwrap_or_default().split('&');
    let mut names = pairs.filter_map(|pair| pair.split('=').next()).filter(|name| !name.is_empty());
    let Some(unknown) = names.find(|name| known.iter().all(|known| known != name)) else {
        return Ok(request);
    };
    let remedy = match nearest(unknown, known.iter().map(String::as_str)) {
        Some(near) => format!("did you mean {near:?}?"),
        None if known.is_empty() => "this route takes none".to_owned(),
        None => format!("this route takes {}", known.join(", ")),
    };
    Err(ApiError::invalid(format!("unknown query parameter {unknown:?}; {remedy}")))
}

async fn wrong_method(method: Method, uri: Uri) -> ApiError {
    let message = format!("{} does not take {method}", uri.path());
    ApiError::new(StatusCode::METHOD_NOT_ALLOWED, "wrong-method", message)
}

async fn no_route(uri: Uri) -> ApiError {
    ApiError::not_found(format!("there is no route {}; {DOCUMENT_PATH} lists them", uri.path()))
}

#[cfg(test)]
mod tests {
    #[test]
    fn no_two_routes_clash() {
        assert!(super::super::routes().into_router().has_routes());
    }
}
