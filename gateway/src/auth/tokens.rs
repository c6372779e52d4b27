//! Verifies and issues JWTs.
//!
//! The library checks the signature. The claims are checked here, since it rounds `exp`, gives it a
//! minute's grace, and passes a token that lacks the audience or issuer.

use std::{sync::Arc, time::Duration};

use anyhow::Context;
use base64::prelude::*;
use jsonwebtoken::{AlgorithmFamily, DecodingKey, EncodingKey, Header};
use serde::Deserialize;
use serde_json::{json, value::RawValue};

use super::{
    AuthError,
    AuthError::Unauthorized,
    User,
    jwks::{Key, KeySet},
};
use crate::{
    clock::{self, Millis},
    settings::{AuthSettings, given},
};

/// How far ahead of ours an issuer's clock may be.
const CLOCK_SKEW: Millis = 5000;
const NOT_A_TOKEN: AuthError =
    Unauthorized("the credential is neither an API key of this gateway nor a signed JWT");

#[derive(Deserialize, Default)]
#[serde(untagged)]
enum Texts {
    One(String),
    Many(Vec<String>),
    #[default]
    None,
}

impl Texts {
    fn into_vec(self) -> Vec<String> {
        match self {
            Self::One(text) => vec![text],
            Self::Many(texts) => texts,
            Self::None => Vec::new(),
        }
    }
}

#[derive(Deserialize, Default)]
#[serde(default)]
struct Claims {
    sub: Option<Box<RawValue>>,
    exp: Option<f64>,
    nbf: Option<f64>,
    iat: Option<f64>,
    iss: Option<String>,
    aud: Texts,
    channels: Texts,
    publish: Texts,
}

pub struct Verifier {
    keys: Vec<Arc<Key>>,
    key_set: Option<Arc<KeySet>>,
    audience: Option<String>,
    issuer: Option<String>,
}

impl Verifier {
    pub fn new(settings: &AuthSettings, secret: Option<&str>) -> anyhow::Result<Self> {
        if secret.is_some_and(|secret| secret.len() < 32) {
            tracing::warn!("--jwt-secret is shorter than 32 bytes, so it can be guessed from any token");
        }
        if given(&settings.jwks_url).is_some() && given(&settings.jwt_audience).is_none() {
            tracing::warn!(
                "--jwks-url is set without --jwt-audience, so tokens that the provider issues for other apps are accepted"
            );
        }
        let secret = secret.map(|secret| DecodingKey::from_secret(secret.as_bytes())).transpose()?;
        let public_key = given(&settings.jwt_public_key).map(public_key).transpose()?;
        Ok(Self {
            keys: secret.into_iter().chain(public_key).map(|key| Arc::new(key.into())).collect(),
            key_set: given(&settings.jwks_url)
                .map(|url| KeySet::start(url, settings.jwks_cooldown))
                .transpose()?,
            audience: given(&settings.jwt_audience).map(Into::into),
            issuer: given(&settings.jwt_issuer).map(Into::into),
        })
    }

    pub async fn verify(&self, token: &str) -> Result<User, AuthError> {
        let (message, signature) = token.rsplit_once('.').ok_or(NOT_A_TOKEN)?;
        let (_, claims) = message.split_once('.').ok_or(NOT_A_TOKEN)?;
        let header = jsonwebtoken::decode_header(token).map_err(|_| {
Unauthorized("the token's header is malformed, or its `alg` is none of HS*, RS*, PS*, ES256, ES384 and EdDSA")})?;
        if header.crit.as_ref().is_some_and(|extensions| !extensions.is_empty()) {
            return Err(Unauthorized("the token's `crit` header names an extension that is not supported"));
        }
        let signed_by = |key: &Arc<Key>| key.signed(message, signature, header.alg);
        let mut signed = self.keys.iter().any(signed_by);
        if let Some(set) = self
            .key_set
            .as_ref()
            .filter(|_| !signed && !AlgorithmFamily::Hmac.algorithms().contains(&header.alg))
        {
            signed = set.candidates(header.kid.as_deref()).await?.iter().any(signed_by);
        }
        if !signed {
            return Err(Unauthorized("the token's signature does not match any key of this gateway"));
        }
        let claims =
            BASE64_URL_SAFE_NO_PAD.decode(claims).ok().and_then(|json| serde_json::from_slice(&json).ok());
        self.accept(claims.ok_or(Unauthorized(
            "a claim has the wrong type: `exp`, `nbf` and `iat` are numbers; `aud`, `channels` and `publish` are lists of strings",
        ))?)
    }

    fn accept(&self, claims: Claims) -> Result<User, AuthError> {
        let millis = |seconds: f64| (seconds * 1000.0).round() as Millis;
        let name = claims
            .sub
            .as_deref()
            .and_then(subject)
            .ok_or(Unauthorized("the token needs `sub`, a string or an integer"))?;
        let expires_at = claims.exp.map(millis).ok_or(Unauthorized("the token needs `exp`"))?;
        if claims.nbf.is_some_and(|nbf| millis(nbf) > clock::now() + CLOCK_SKEW) {
            return Err(Unauthorized("the token is not valid yet (`nbf`)"));
        }
        if self.issuer.is_some() && claims.iss != self.issuer {
            return Err(Unauthorized(
                "the token's `iss` is missing, or is not the issuer set by --jwt-issuer",
            ));
        }
        if self.audience.as_ref().is_some_and(|audience| !claims.aud.into_vec().contains(audience)) {
            return Err(Unauthorized(
                "the token's `aud` is missing, or lacks the audience set by --jwt-audience",
            ));
        }
        Ok(User {
            own: format!("user:{name}")
                .parse()
                .map_err(|_| Unauthorized("the token's `sub` cannot be part of a channel's name"))?,
            name: name.into(),
            readable: claims.channels.into_vec(),
            writable: claims.publish.into_vec(),
            issued_at: claims.iat.map(millis),
            expires_at,
        })
    }
}

fn subject(claim: &RawValue) -> Option<String> {
    crate::input::text_of("sub", claim, true).ok()?.map(String::from).filter(|name| !name.is_empty())
}

fn public_key(value: &str) -> anyhow::Result<DecodingKey> {
    let pem = if value.contains("-----BEGIN") {
        // An environment file cannot always hold a line break.
        value.replace("\\n", "\n")
    } else {
        let bytes = std::fs::read(value)
            .context("--jwt-public-key is neither PEM text nor a file that can be read")?;
        crate::input::read_all(&bytes, None).context("--jwt-public-key is not a PEM file")?
    };
    anyhow::ensure!(
        !pem.contains("PRIVATE KEY"),
        "--jwt-public-key holds a private key; give it the public one"
    );
    let parsers = [DecodingKey::from_rsa_pem, DecodingKey::from_ec_pem, DecodingKey::from_ed_pem];
    let key = parsers.iter().find_map(|parse| parse(pem.trim().as_bytes()).ok());
    key.context("--jwt-public-key must be an RSA, EC or Ed25519 public key in PEM form")
}

/// What a token that we issue says.
pub struct Grant<'a> {
    pub user: &'a str,
    pub channels: &'a [String],
    pub publish: &'a [String],
    pub ttl: Duration,
    pub audience: Option<&'a str>,
    pub issuer: Option<&'a str>,
}

/// Signs an HS256 token, and returns it with the time at which it expires.
pub fn issue(secret: &str, grant: &Grant) -> anyhow::Result<(String, Millis)> {
    anyhow::ensure!(!grant.user.is_empty(), "the user must not be empty");
    format!("user:{}", grant.user)
        .parse::<seqgate_protocol::Channel>()
        .context("the user cannot be part of a channel's name")?;
    let now = clock::now();
    let expires = (now + clock::span(grant.ttl) + 999) / 1000;
    let optional = [
        ("channels", (!grant.channels.is_empty()).then(|| json!(grant.channels))),
        ("publish", (!grant.publish.is_empty()).then(|| json!(grant.publish))),
        ("aud", grant.audience.map(Into::into)),
        ("iss", grant.issuer.map(Into::into)),
    ];
    // With its fraction, `iat` is later than a revocation earlier in the same second.
    let mut claims = json!({ "sub": grant.user, "iat": now as f64 / 1000.0, "exp": expires });
    optional
        .into_iter()
        .filter_map(|(name, value)| Some((name, value?)))
        .for_each(|(name, value)| claims[name] = value);
    let token =
        jsonwebtoken::encode(&Header::default(), &claims, &EncodingKey::from_secret(secret.as_bytes())?)?;
    Ok((token, expires * 1000))
}
