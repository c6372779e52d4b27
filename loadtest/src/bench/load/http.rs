//! Just enough HTTP/1.1 for a keep-alive publisher, at a fraction of a general client's CPU.

use std::borrow::Cow;

use anyhow::{Context, Result, bail, ensure};
use httparse::Status;

/// `headers` are whole lines.
pub fn post(path: &str, headers: &str, body: &str) -> String {
    format!(
        "POST {path} HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json\r\n\
         {headers}Content-Length: {}\r\n\r\n{body}",
        body.len()
    )
}

/// Takes the first response off `input` once it is whole, and returns its body. Only a 2xx is a success.
pub fn take_response<'a>(input: &mut &'a [u8]) -> Result<Option<Cow<'a, [u8]>>> {
    let mut headers = [httparse::EMPTY_HEADER; 32];
    let mut response = httparse::Response::new(&mut headers);
    let Status::Complete(head) = response.parse(input)? else { return Ok(None) };
    let header = |name: &str| response.headers.iter().find(|h| h.name.eq_ignore_ascii_case(name));
    let rest = &input[head..];
    let whole = if header("transfer-encoding").is_some() {
        unchunk(rest)?.map(|(body, rest)| (Cow::Owned(body), rest))
    } else {
        let length = header("content-length").context("a response has no length")?;
        let length = str::from_utf8(length.value)?.parse()?;
        rest.split_at_checked(length).map(|(body, rest)| (Cow::Borrowed(body), rest))
    };
    let Some((body, rest)) = whole else { return Ok(None) };
    let status = response.code.unwrap_or(0);
    ensure!((200..300).contains(&status), "HTTP {status}: {:.300}", String::from_utf8_lossy(&body));
    *input = rest;
    Ok(Some(body))
}

fn unchunk(mut input: &[u8]) -> Result<Option<(Vec<u8>, &[u8])>> {
    let mut body = Vec::new();
    loop {
        let (start, size) = match httparse::parse_chunk_size(input) {
            Ok(Status::Complete((start, size))) => (start, usize::try_from(size)?),
            Ok(Status::Partial) => return Ok(None),
            Err(_) => bail!("a response has a malformed chunk"),
        };
        let Some((chunk, rest)) = input[start..].split_at_checked(size.saturating_add(2)) else {
            return Ok(None);
        };
        if size == 0 {
            return Ok(Some((body, rest)));
        }
        body.extend_from_slice(&chunk[..size]);
        input = rest;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_response_is_taken_only_when_it_is_whole() {
        for response in [
            "HTTP/1.1 201 Created\r\ncontent-length: 5\r\n\r\nhello",
            "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nhe\r\n3\r\nllo\r\n0\r\n\r\n",
        ] {
            for cut in 0..response.len() {
                assert_eq!(take_response(&mut &response.as_bytes()[..cut]).unwrap(), None);
            }
            let followed = format!("{response}HTTP");
            let mut input = followed.as_bytes();
            assert_eq!(take_response(&mut input).unwrap().as_deref(), Some(&b"hello"[..]));
            assert_eq!(input, b"HTTP");
        }
    }

    #[test]
    fn a_refusal_is_an_error_that_quotes_the_body() {
        let error = take_response(&mut &b"HTTP/1.1 429 No\r\nContent-Length: 4\r\n\r\nbusy"[..]).unwrap_err();
        assert_eq!(error.to_string(), "HTTP 429: busy");
    }
}
