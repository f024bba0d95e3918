# shellcheck shell=bash
# What the scripts that build and run containers share. They need root, and pull no image.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
PATH=$PATH:/usr/sbin

fail() {
  echo "${0##*/}: $*" >&2
  exit 1
}

[ "$(id -u)" = 0 ] || fail "it needs root, for debootstrap and for its containers"

# The images have a store of their own, with a driver that works inside a container too.
store=$PWD/target/containers
mkdir -p "$store"
export CONTAINERS_STORAGE_CONF=$store/storage.conf
cat >"$CONTAINERS_STORAGE_CONF" <<END
[storage]
driver = "vfs"
graphroot = "$store/images"
runroot = "$store/run"
END

# Builds an image from a Dockerfile: build NAME ARGUMENTS…
build() {
  buildah bud --isolation chroot --format docker --pull-never --tag "localhost/$1" "${@:2}"
}

has_image() {
  buildah inspect --type image "localhost/$1" >/dev/null 2>&1
}

# Makes the image `debian`, of this machine's release. DEBIAN_MIRROR may say where its packages are.
make_base_image() {
  scripts/install-prerequisites buildah:buildah debootstrap:debootstrap
  has_image debian && return
  local container root
  container=$(buildah from scratch)
  root=$(buildah mount "$container")
  debootstrap --variant=minbase "$(sed -n 's/^VERSION_CODENAME=//p' /etc/os-release)" "$root" \
    ${DEBIAN_MIRROR:+"$DEBIAN_MIRROR"} >/dev/null
  rm -r "$root"/var/cache/apt/archives/*.deb "$root"/var/lib/apt/lists/*
  buildah config --env PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin "$container"
  buildah commit --quiet --rm "$container" localhost/debian >/dev/null
}

# Makes `debian` with more packages, unless it is there: derive NAME PACKAGE…
derive() {
  make_base_image
  has_image "$1" && return
  local container
  container=$(buildah from --pull-never localhost/debian)
  buildah run --isolation chroot "$container" sh -c "apt-get update -qq &&
    DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends ${*:2}" >/dev/null
  buildah commit --quiet --rm "$container" "localhost/$1" >/dev/null
}

# Finds programs that Debian lacks or has too old, in conda-forge if need be: from_conda COMMAND:PACKAGE…
from_conda() {
  local need prefix
  for need; do
    prefix=$PWD/target/conda/${need#*:}
    PATH=$prefix/bin:$PATH
    command -v "${need%%:*}" >/dev/null && continue
    command -v micromamba >/dev/null || fail "put ${need%%:*} on the PATH, or micromamba to install it with"
    micromamba create --quiet --yes --prefix "$prefix" --override-channels -c conda-forge "${need#*:}"
  done
}

# Whether the script is in the place that `run_apart` makes.
is_apart() {
  [ $$ = 1 ] && [ -d "${work:-}" ]
}

# Runs the script again with a network, processes, mounts and control groups of its own. So it reaches
# no other host, and whatever it leaves running ends with it: run_apart SECONDS ARGUMENTS…
run_apart() {
  local controllers path mount group groups=() status=0
  while IFS=: read -r _ controllers path; do
    if [ -n "$controllers" ]; then
      mount=$(findmnt -nf -t cgroup -O "$controllers" -o TARGET) || continue
    else
      # Here only the top group can have processes and pass controllers on too.
      mount=$(findmnt -nf -t cgroup2 -o TARGET) || continue
      path=
    fi
    group=$mount$path/pdba-test-$$
    mkdir "$group"
    groups+=("$group")
    if [ "$controllers" = cpuset ]; then
      cat "$group/../cpuset.cpus" >"$group/cpuset.cpus"
      cat "$group/../cpuset.mems" >"$group/cpuset.mems"
    fi
  done </proc/self/cgroup
  work=$(mktemp -d)
  export work
  trap : INT TERM
  (
    for group in "${groups[@]}"; do echo $BASHPID >"$group/cgroup.procs"; done
    exec timeout --foreground --signal KILL "$1" \
      unshare --net --uts --ipc --cgroup --pid --fork --kill-child --mount-proc "scripts/${0##*/}" "${@:2}"
  ) || status=$?
  [ $status != 137 ] || echo "${0##*/}: it took over $1 seconds" >&2
  eventually "its control groups are gone" remove_groups "${groups[@]}"
  rm -rf --one-file-system "$work"
  exit $status
}

remove_groups() {
  local group
  for group; do
    [ ! -d "$group" ] || find "$group" -depth -type d -delete || return
  done
}

# The first thing to do in that place.
furnish() {
  trap 'exit 130' INT TERM
  ip link set lo up
  mount -t tmpfs tmpfs /run
  mount -t tmpfs tmpfs /dev/shm
  # Mounted again, /sys shows this network, and these control groups as if they were the top.
  local groups target type options
  groups=$(findmnt -nr -t cgroup,cgroup2 -o TARGET,FSTYPE,FS-OPTIONS)
  umount --recursive --lazy /sys
  mount -t sysfs sysfs /sys
  [[ $groups != *"/sys/fs/cgroup/"* ]] || mount -t tmpfs tmpfs /sys/fs/cgroup
  while read -r target type options; do
    mkdir -p "$target"
    mount -t "$type" -o "$options" "$type" "$target"
  done <<<"$groups"
  mount --make-rshared /

  export CONTAINERS_CONF=$work/containers.conf
  cat >"$CONTAINERS_CONF" <<END
[containers]
default_ulimits = ["nofile=$(ulimit -Hn):$(ulimit -Hn)", "nproc=4096:4096"]
log_driver = "k8s-file"
http_proxy = false
[network]
network_backend = "netavark"
network_config_dir = "$work/networks"
[engine]
runtime = "runc"
cgroup_manager = "cgroupfs"
events_logger = "file"
static_dir = "$work/libpod"
volume_path = "$work/volumes"
END
}

# Tries a command until it succeeds, for two minutes at most: eventually WHAT COMMAND…
eventually() {
  local deadline=$((SECONDS + 120)) output
  until output=$("${@:2}" 2>&1); do
    [ $SECONDS -lt $deadline ] || fail "gave up waiting until $1: $output"
    sleep 0.5
  done
}

# Whether a command prints a line that matches: says PATTERN COMMAND…
says() {
  local output
  output=$("${@:2}" 2>&1) || true
  echo "$output"
  grep -Eq -- "$1" <<<"$output"
}
