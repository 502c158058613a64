//! The OpenAPI document, gathered from handlers' signatures.

use axum::extract::State;
use axum::http::{HeaderMap, Method};
use schemars::generate::SchemaSettings;
use schemars::{JsonSchema, SchemaGenerator};
use serde_json::{Value, json};

use super::status::HEALTH_PATH;
use super::{ApiError, StatusCode};

/// An extractor that says what it reads.
pub(crate) trait Input {
    fn describe(_operation: &mut Operation<'_>) {}
}

impl<T> Input for State<T> {}
impl Input for HeaderMap {}

/// A reply that says what it holds.
pub(crate) trait Output {
    fn describe(operation: &mut Operation<'_>);
}

/// A handler whose arguments and result all describe themselves.
pub(crate) trait Described<Inputs> {
    fn describe(operation: &mut Operation<'_>);
}

macro_rules! described {
    ($($input:ident)*) => {
        impl<Handler, Reply, $($input: Input),*> Described<($($input,)*)> for Handler
        where
            Handler: FnOnce($($input),*) -> Reply,
            Reply: Future<Output: Output>,
        {
            fn describe(operation: &mut Operation<'_>) {
                $($input::describe(operation);)*
                <Reply::Output as Output>::describe(operation);
            }
        }
    };
}

described!();
described!(A);
described!(A B);
described!(A B C);
described!(A B C D);
described!(A B C D E);
described!(A B C D E F);

pub(super) struct Document {
    schemas: SchemaGenerator,
    paths: Value,
}

impl Document {
    pub(super) fn new() -> Self {
        let settings = SchemaSettings::draft2020_12()
            .with(|settings| settings.definitions_path = "/components/schemas".into());
        let health = json!({
            "operationId": "get_healthz",
            "summary": "Whether the process answers. It needs no token.",
            "security": [],
            "responses": {"200": {"description": "It does."}},
        });
        Self { schemas: settings.into_generator(), paths: json!({HEALTH_PATH: {"get": health}}) }
    }

    /// Starts the entry of one route.
    pub(super) fn add(&mut self, method: &Method, path: &str, summary: &str) -> Operation<'_> {
        let method = method.as_str().to_lowercase();
        let path = path.replace("{*", "{");
        let words = path.split(|c: char| !c.is_alphanumeric());
        let words: Vec<_> = words.filter(|word| !matches!(*word, "" | "v1")).collect();
        let segments = path.split('/').filter_map(|it| it.strip_prefix('{')?.strip_suffix('}'));
        let parameter = |name| json!({"name": name, "in": "path", "required": true, "schema": {"type": "string"}});
        let error =
            json!({"application/json": {"schema": self.schemas.subschema_for::<ApiError>()}});
        let json = &mut self.paths[&path][&method];
        *json = json!({
            "operationId": format!("{method}_{}", words.join("_")),
            "summary": summary,
            "parameters": segments.map(parameter).collect::<Vec<_>>(),
            "responses": {"default": {"description": "Refused or failed.", "content": error}},
        });
        Operation { schemas: &mut self.schemas, json }
    }

    pub(super) fn finish(mut self) -> Value {
        json!({
            "openapi": "3.1.0",
            "info": {"title": "Muster", "version": env!("CARGO_PKG_VERSION")},
            "security": [{"token": []}],
            "paths": self.paths,
            "components": {
                "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
                "schemas": self.schemas.take_definitions(true),
            },
        })
    }
}

/// One route's entry.
pub(crate) struct Operation<'a> {
    schemas: &'a mut SchemaGenerator,
    json: &'a mut Value,
}

impl Operation<'_> {
    pub(super) fn query<T: JsonSchema>(&mut self) {
        let schema = T::json_schema(self.schemas).to_value();
        for (name, field) in schema["properties"].as_object().into_iter().flatten() {
            let required =
                schema["required"].as_array().is_some_and(|it| it.contains(&json!(name)));
            let description = field["description"].as_str().unwrap_or_default();
            self.json["parameters"].as_array_mut().expect("made as a list").push(json!({
                "name": name, "in": "query", "required": required,
                "description": description, "schema": field,
            }));
        }
    }

    pub(super) fn query_names(&self) -> Vec<String> {
        let parameters = self.json["parameters"].as_array().into_iter().flatten();
        let queries = parameters.filter(|parameter| parameter["in"] == "query");
        queries.filter_map(|parameter| parameter["name"].as_str().map(String::from)).collect()
    }

    pub(super) fn json_body<T: JsonSchema>(&mut self, bytes_max: usize) {
        let schema = self.schemas.subschema_for::<T>();
        self.body(bytes_max, json!({"application/json": {"schema": schema}}));
    }

    pub(super) fn raw_body(&mut self, bytes_max: usize) {
        self.body(bytes_max, json!({"application/octet-stream": {}}));
    }

    pub(super) fn json_reply<T: JsonSchema>(&mut self, status: StatusCode, meaning: &str) {
        let content = json!({"application/json": {"schema": self.schemas.subschema_for::<T>()}});
        self.json["responses"][status.as_str()] =
            json!({"description": meaning, "content": content});
    }

    pub(super) fn raw_reply(&mut self, content_type: &str, meaning: &str) {
        self.json["responses"]["200"] =
            json!({"description": meaning, "content": {content_type: {}}});
    }

    pub(super) fn renumber(&mut self, from: StatusCode, to: StatusCode) {
        let responses = self.json["responses"].as_object_mut().expect("made as an object");
        if let Some(response) = responses.remove(from.as_str()) {
            responses.insert(to.as_str().to_owned(), response);
        }
    }

    fn body(&mut self, bytes_max: usize, content: Value) {
        let limit = format!("At most {bytes_max} bytes.");
        self.json["requestBody"] =
            json!({"required": true, "description": limit, "content": content});
    }
}
