//! Clients of the XML and SOAP ports on plain sockets, which share no code with the server.

use std::io::{BufRead, BufReader, ErrorKind, Read, Write};
use std::net::{Shutdown, TcpStream};

use super::{Node, PATIENCE};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Wire {
    Xml = 5875,
    Soap = 5876,
}

pub struct Sds {
    wire: Wire,
    socket: BufReader<TcpStream>,
    has_failed: bool,
}

impl Node {
    pub fn sds(&self, wire: Wire) -> Sds {
        let socket = TcpStream::connect((self.ip, wire as u16)).unwrap();
        socket.set_nodelay(true).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        Sds { wire, socket: BufReader::new(socket), has_failed: false }
    }
}

impl Sds {
    /// A socket that the server has closed shows at the next read.
    pub fn write(&mut self, bytes: &[u8]) {
        self.has_failed |= self.socket.get_mut().write_all(bytes).is_err();
    }

    /// Whether all that it has written was taken.
    pub fn is_sound(&self) -> bool {
        !self.has_failed
    }

    /// Closes its sending side.
    pub fn finish(&mut self) {
        self.socket.get_ref().shutdown(Shutdown::Write).unwrap();
    }

    /// With nothing around it but its length or its headers.
    pub fn send_document(&mut self, document: &[u8]) {
        let head = match self.wire {
            Wire::Xml => (document.len() as u32).to_be_bytes().into(),
            Wire::Soap => format!(
                "POST / HTTP/1.1\r\nHost: sds\r\nSOAPAction: \"\"\r\nContent-Length: {}\r\n\r\n",
                document.len()
            )
            .into_bytes(),
        };
        self.write(&[&head, document].concat());
    }

    pub fn send(&mut self, request: &str) {
        let namespace = "xmlns:e=\"http://schemas.xmlsoap.org/soap/envelope/\"";
        let envelope =
            format!("<e:Envelope {namespace}><e:Header/>\n<e:Body>{request}</e:Body></e:Envelope>");
        self.send_document(if self.wire == Wire::Soap { &envelope } else { request }.as_bytes());
    }

    /// For SOAP, what its body holds. `None` if the socket is closed.
    #[track_caller]
    pub fn receive(&mut self) -> Option<String> {
        let length = self.length();
        assert!(
            !length.as_ref().is_err_and(|error| error.kind() == ErrorKind::WouldBlock),
            "no answer came"
        );
        let mut document = vec![0; length.ok()?];
        self.socket.read_exact(&mut document).ok()?;
        let document = String::from_utf8(document).unwrap();
        let body = document
            .split_once("<SOAP-ENV:Body>")
            .and_then(|(_, rest)| rest.strip_suffix("</SOAP-ENV:Body></SOAP-ENV:Envelope>"));
        Some(body.unwrap_or(&document).into())
    }

    fn length(&mut self) -> std::io::Result<usize> {
        let (mut length, mut found) = ([0; 4], None);
        if self.wire == Wire::Xml {
            return self
                .socket
                .read_exact(&mut length)
                .map(|()| u32::from_be_bytes(length) as usize);
        }
        for line in (&mut self.socket).lines() {
            match line?.as_str() {
                "" => break,
                line => {
                    found = found
                        .or(line.strip_prefix("Content-Length: ").map(|it| it.parse().unwrap()))
                }
            }
        }
        found.ok_or(ErrorKind::UnexpectedEof.into())
    }

    #[track_caller]
    pub fn ask(&mut self, request: &str) -> String {
        self.send(request);
        self.receive().expect("the socket was closed")
    }

    #[track_caller]
    pub fn gets(&mut self, code: u32, request: &str) -> String {
        let answer = self.ask(request);
        assert!(answer.contains(&format!(" error=\"{code}\"")), "{request} got {answer}");
        answer
    }
}
