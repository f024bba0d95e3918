<?xml version="1.0" encoding="UTF-8"?>
<scenario name="A call to a ported number is redirected">
  <send retrans="500"><![CDATA[
    INVITE sip:+447700900123@[remote_ip];user=phone SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
    Max-Forwards: 70
    From: <sip:ann@[local_ip]>;tag=[call_number]
    To: <sip:+447700900123@[remote_ip]>
    Call-ID: [call_id]
    CSeq: 1 INVITE
    Contact: <sip:ann@[local_ip]:[local_port]>
    Content-Length: 0

  ]]></send>
  <recv response="302">
    <action>
      <ereg regexp="npdi;rn=7002;" search_in="hdr" header="Contact:" check_it="true" assign_to="found"/>
    </action>
  </recv>
  <send><![CDATA[
    ACK sip:+447700900123@[remote_ip];user=phone SIP/2.0
    [last_Via:]
    Max-Forwards: 70
    [last_From:]
    [last_To:]
    Call-ID: [call_id]
    CSeq: 1 ACK
    Content-Length: 0

  ]]></send>
  <Reference variables="found"/>
</scenario>
