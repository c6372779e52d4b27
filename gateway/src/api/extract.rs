//! Reads credentials, queries and bodies, and turns each fault into a problem document.

use std::{io::Read, sync::Arc};

use axum::{
    body::Body,
    extract::{FromRequest, FromRequestParts, Path, Query, Request},
    http::{HeaderMap, StatusCode, header, request::Parts},
};
use http_body_util::BodyExt;
use seqgate_protocol::ErrorCode;
use serde::de::DeserializeOwned;

use super::problem::Problem;
use crate::{
    auth::{AuthError, Principal},
    gateway::Gateway,
    ingest::Admission,
    input::{self, InputError, quoted},
    settings::Limits,
};

pub fn header_text<'a>(headers: &'a HeaderMap, name: &str) -> Result<Option<&'a str>, Problem> {
    let mut values = headers.get_all(name).iter();
    let Some(value) = values.next() else { return Ok(None) };
    if values.any(|other| other != value) {
        return Err(Problem::invalid(format!("the header `{name}` is given twice")));
    }
    let text = std::str::from_utf8(value.as_bytes());
    text.map(|text| Some(text.trim()))
        .map_err(|_| Problem::invalid(format!("the header `{name}` is not UTF-8")))
}

pub fn bearer(headers: &HeaderMap) -> Result<&str, AuthError> {
    let value = headers.get(header::AUTHORIZATION).and_then(|value| value.to_str().ok());
    match value.and_then(|value| value.split_once([' ', '\t'])) {
        Some((scheme, credential)) if scheme.eq_ignore_ascii_case("bearer") => Ok(credential),
        _ => Err(AuthError::Unauthorized("send `Authorization: Bearer` with a token or an API key")),
    }
}

/// The backend, or a user whose turn has come.
pub struct Caller(pub Principal);

impl FromRequestParts<Arc<Gateway>> for Caller {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, gateway: &Arc<Gateway>) -> Result<Self, Problem> {
        let caller = gateway.auth.identify(bearer(&parts.headers)?).await?;
        gateway.auth.rates.admit(&caller).await?;
        // The token may have ended during the wait.
        gateway.auth.check_standing(&caller)?;
        Ok(Self(caller))
    }
}

/// A caller with the API key.
pub struct Backend;

impl FromRequestParts<Arc<Gateway>> for Backend {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, gateway: &Arc<Gateway>) -> Result<Self, Problem> {
        Caller::from_request_parts(parts, gateway).await?.0.check_backend()?;
        Ok(Self)
    }
}

pub struct Params<T>(pub T);

impl<T: DeserializeOwned, S: Sync> FromRequestParts<S> for Params<T> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Problem> {
        let query = parts.uri.query().unwrap_or_default();
        if percent_encoding::percent_decode_str(query).decode_utf8().is_err() {
            return Err(Problem::invalid("the query is not UTF-8"));
        }
        match Query::try_from_uri(&parts.uri) {
            Ok(Query(params)) => Ok(Self(params)),
            Err(fault) => Err(Problem::invalid(
                fault.body_text().replace("Failed to deserialize query string", "in the query"),
            )),
        }
    }
}

pub struct Segment<T>(pub T);

impl<T: DeserializeOwned + Send, S: Send + Sync> FromRequestParts<S> for Segment<T> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Problem> {
        let path = Path::from_request_parts(parts, state).await;
        path.map(|Path(value)| Self(value)).map_err(|fault| Problem::invalid(fault.body_text()))
    }
}

/// Browser storage hands numbers back as strings, so digits in a string count too.
#[derive(serde::Deserialize)]
#[serde(try_from = "serde_json::Value")]
pub struct Seq(pub u64);

impl TryFrom<serde_json::Value> for Seq {
    type Error = &'static str;

    fn try_from(value: serde_json::Value) -> Result<Self, Self::Error> {
        let digits = value.as_str().filter(|text| text.bytes().all(|byte| byte.is_ascii_digit()));
        value
            .as_u64()
            .or_else(|| digits?.parse().ok())
            .map(Self)
            .ok_or("a seq must be a whole number, 0 or more")
    }
}

/// Text that a store can hold and look up.
pub fn storable<'a>(field: &str, text: &'a str) -> Result<&'a str, Problem> {
    if text.len() > 255 || text.chars().any(char::is_control) {
        return Err(Problem::invalid(format!(
            "`{field}` must be at most 255 bytes long, with no control characters"
        )));
    }
    Ok(text)
}

/// A request's body, whole and decompressed, with its share of the memory that bodies may hold.
pub struct Upload {
    pub bytes: Vec<u8>,
    /// In lower case, and empty if none was declared.
    pub media_type: String,
    pub charset: Option<String>,
    pub admission: Admission,
}

impl Upload {
    /// With no admission, the body may be only as large as a socket's frame.
    pub async fn read(
        headers: &HeaderMap,
        body: Body,
        limits: &Limits,
        admission: Option<Admission>,
    ) -> Result<Self, Problem> {
        let limit = match admission {
            None if limits.max_frame < limits.max_request => (limits.max_frame, "--max-frame"),
            _ => (limits.max_request, "--max-request"),
        };
        let gzip = match header_text(headers, "content-encoding")?.map(str::to_ascii_lowercase).as_deref() {
            None | Some("" | "identity") => false,
            Some("gzip" | "x-gzip") => true,
            Some(other) => {
                return Err(Problem::invalid(format!(
                    "Content-Encoding {} is not supported; use gzip",
                    quoted(other)
                )));
            }
        };
        let content_type = header_text(headers, "content-type")?.unwrap_or_default().to_ascii_lowercase();
        let mut parts = content_type.split(';').map(str::trim);
        let media_type = parts.next().unwrap_or_default().to_owned();
        let charset = parts
            .find_map(|part| part.strip_prefix("charset="))
            .map(|name| name.trim_matches('"').to_owned());

        let mut upload =
            Self { bytes: Vec::new(), media_type, charset, admission: admission.unwrap_or_default() };
        tokio::time::timeout(limits.body_timeout, upload.receive(body, limit)).await.map_err(|_| {
            let slow = Problem::invalid("the body did not arrive within the time set by --body-timeout");
            slow.with_status(StatusCode::REQUEST_TIMEOUT)
        })??;
        // Gzip's first bytes start no JSON text, so they need no header, unless the body may be binary.
        if gzip || (upload.bytes.starts_with(&[0x1F, 0x8B]) && !headers.contains_key("ce-specversion")) {
            return off_the_runtime(move || upload.inflate(limit)).await;
        }
        Ok(upload)
    }

    async fn receive(&mut self, mut body: Body, (limit, flag): (usize, &str)) -> Result<(), Problem> {
        let too_large = || InputError::too_large("the request", limit, flag).into();
        if hyper::body::Body::size_hint(&body).lower() > limit as u64 {
            return Err(too_large());
        }
        while let Some(frame) = body.frame().await {
            let frame = frame.map_err(|_| Problem::invalid("the body broke off"))?;
            let chunk = frame.data_ref().map_or(&[][..], |chunk| chunk);
            if self.bytes.len() + chunk.len() > limit {
                return Err(too_large());
            }
            self.admission.grow(chunk.len())?;
            self.bytes.extend_from_slice(chunk);
        }
        Ok(())
    }

    fn inflate(mut self, (limit, flag): (usize, &str)) -> Result<Self, Problem> {
        let packed = std::mem::take(&mut self.bytes);
        let mut source = flate2::read::MultiGzDecoder::new(&packed[..]);
        loop {
            let more = (&mut source).take(64 << 10).read_to_end(&mut self.bytes);
            match more.map_err(|cause| Problem::invalid(format!("the body is not valid gzip: {cause}")))? {
                0 => return Ok(self),
                _ if self.bytes.len() > limit => {
                    return Err(InputError::too_large("the decompressed request", limit, flag).into());
                }
                more => self.admission.grow(more)?,
            }
        }
    }
}

/// For work that would hold up the sockets that share a thread with it.
pub async fn off_the_runtime<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, Problem> + Send + 'static,
) -> Result<T, Problem> {
    tokio::task::spawn_blocking(work)
        .await
        .map_err(|_| Problem::new(ErrorCode::Unavailable, "the request could not be read"))?
}

/// A JSON body, read as leniently as an event is. A `LARGE` one counts as a publish by the backend.
pub struct JsonBody<T, const LARGE: bool = false>(pub T);

impl<T: DeserializeOwned, const LARGE: bool> FromRequest<Arc<Gateway>> for JsonBody<T, LARGE> {
    type Rejection = Problem;

    async fn from_request(request: Request, gateway: &Arc<Gateway>) -> Result<Self, Problem> {
        let (parts, body) = request.into_parts();
        let admission = LARGE.then(|| gateway.commits.admit(false)).transpose()?;
        let upload = Upload::read(&parts.headers, body, &gateway.settings.limits, admission).await?;
        let text = input::read_all(&upload.bytes, upload.charset.as_deref())?;
        if !text.trim_start().starts_with('{') {
            return Err(Problem::invalid("the body must be a JSON object"));
        }
        let mut json = serde_json::Deserializer::from_str(&text);
        let value = serde_path_to_error::deserialize(&mut json).map_err(|fault| {
            match fault.path().to_string().as_str() {
                "." => InputError::json(fault.inner(), 1),
                field => InputError::json(fault.inner(), 1).at(quoted(field)),
            }
        })?;
        json.end().map_err(|fault| InputError::json(&fault, 1))?;
        Ok(Self(value))
    }
}
