# Three nodes and two cards on one host, to try pdba out: docker compose up --build
#
# They trust their own network and use no TLS, so their ports are published on loopback only.
name: pdba

x-pdba: &pdba
  image: pdba
  pull_policy: never
  restart: unless-stopped
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  stop_grace_period: 1m

services:
  n1:
    <<: *pdba
    build: { context: ../.., dockerfile: deploy/docker/Dockerfile }
    command: serve --name n1 --cluster n1=n1,n2=n2,n3=n3 --listen 0.0.0.0 --insecure --data /var/lib/pdba
    volumes: ["n1:/var/lib/pdba"]
    ports: ["127.0.0.1:5873:5873", "127.0.0.1:5874:5874", "127.0.0.1:5880:5880"]
  n2:
    <<: *pdba
    command: serve --name n2 --cluster n1=n1,n2=n2,n3=n3 --listen 0.0.0.0 --insecure --data /var/lib/pdba
    volumes: ["n2:/var/lib/pdba"]
    ports: ["127.0.0.1:6873:5873", "127.0.0.1:6874:5874", "127.0.0.1:6880:5880"]
  n3:
    <<: *pdba
    command: serve --name n3 --cluster n1=n1,n2=n2,n3=n3 --listen 0.0.0.0 --insecure --data /var/lib/pdba
    volumes: ["n3:/var/lib/pdba"]
    ports: ["127.0.0.1:7873:5873", "127.0.0.1:7874:5874", "127.0.0.1:7880:5880"]
  # Clients on the host arrive from the network's gateway.
  allow:
    <<: *pdba
    restart: on-failure
    depends_on: [n1, n2, n3]
    command: settings add allow 172.29.73.0/24=write --host n1,n2,n3
  card1:
    <<: *pdba
    command: dsm --from n1,n2,n3 --clli compose --cardloc 1101 --listen 0.0.0.0 --insecure --lookup-port 5890 --http-port 5891 --data /var/lib/pdba
    volumes: ["card1:/var/lib/pdba"]
    ports: ["127.0.0.1:5890:5890", "127.0.0.1:5891:5891"]
  card2:
    <<: *pdba
    command: dsm --from n1,n2,n3 --clli compose --cardloc 1102 --listen 0.0.0.0 --insecure --lookup-port 5890 --http-port 5891 --data /var/lib/pdba
    volumes: ["card2:/var/lib/pdba"]
    ports: ["127.0.0.1:6890:5890", "127.0.0.1:6891:5891"]

networks:
  default:
    ipam: { config: [{ subnet: 172.29.73.0/24 }] }

volumes: { n1: {}, n2: {}, n3: {}, card1: {}, card2: {} }
