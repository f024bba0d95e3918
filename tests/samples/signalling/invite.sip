INVITE sip:+447700900123@example.net;user=phone SIP/2.0
Via: SIP/2.0/UDP proxy.example.net:5070;branch=z9hG4bK2;rport;received=192.0.2.9, SIP/2.0/UDP [2001:db8::1];branch=z9hG4bK1
v: SIP/2.0/TCP
 192.0.2.1;branch=z9hG4bK0
f: "A; <b>, \"c\"" <sip:ann@example.net>;tag=1
To: <sip:+447700900999@example.net;tag=no>
i: call@example.net
CSEQ : 7 INVITE
l: 5

v=0
