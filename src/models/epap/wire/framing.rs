//! Cutting a stream of bytes into requests.

use bytes::{Buf, BytesMut};

use super::REQUEST_BYTES_MAX;

pub(super) type Framer<R> = crate::front::Framer<R, Frame>;

pub(super) enum Frame {
    Request(String),
    /// The start of a request that is over the limit.
    Oversized(String),
}

pub(super) fn cut(buffer: &mut BytesMut) -> Option<Frame> {
    let blank = buffer.iter().take_while(|byte| **byte == 0 || byte.is_ascii_whitespace());
    buffer.advance(blank.count());
    let end = memchr::memchr2(0, b'\n', buffer);
    let request = &buffer[..end.unwrap_or(buffer.len())];
    if request.strip_suffix(b"\r").unwrap_or(request).len() > REQUEST_BYTES_MAX {
        let start = String::from_utf8_lossy(&request[..REQUEST_BYTES_MAX]);
        return Some(Frame::Oversized(start.into_owned()));
    }
    Some(Frame::Request(String::from_utf8_lossy(&buffer.split_to(end?)).into_owned()))
}
