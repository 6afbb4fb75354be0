#!/usr/bin/env bash
# Install what the test cluster needs, on Debian as root: SLURM and munge from the machine's own
# release, and in FOLDER a private Apptainer and a Debian tree to base the image on.
# Usage: setup.sh FOLDER.  Exit status 77 means that this machine cannot host the cluster.
set -euo pipefail

cannot() { echo "The cluster tests cannot run on this machine: $1." >&2; exit 77; }

[[ $(id -u) == 0 ]] || cannot "SLURM's daemons need root"
grep -qs '^ID=debian' /etc/os-release || cannot "the set-up takes SLURM and Apptainer from Debian"
[[ -c /dev/fuse ]] || cannot "there is no /dev/fuse, through which Apptainer mounts images"
unshare --user --map-root-user true || cannot "user namespaces are off, and Apptainer needs them"
unshare --net --uts --pid --fork true || cannot "it may not make the namespaces that isolate it"

mkdir -p "$1"
tools=$(realpath "$1")

packages=(slurmctld slurmd slurm-client munge squashfs-tools squashfuse fuse3 uidmap patchelf
          debootstrap iproute2 libseccomp2 tini libpmix-dev)
if [[ $(dpkg-query -Wf '${db:Status-Status}\n' "${packages[@]}" 2>&1 | sort -u) != installed ]]; then
    apt-get update -qq || true  # an unrelated source may be out of reach
    # RUNLEVEL keeps the packages from starting daemons of their own.
    RUNLEVEL=1 DEBIAN_FRONTEND=noninteractive \
        apt-get install -qq -y --no-install-recommends "${packages[@]}" >/dev/null
fi
for ranges in /etc/subuid /etc/subgid; do
    grep -qs '^root:' "$ranges" || echo 'root:1000000:65536' >>"$ranges"
done

release=$(. /etc/os-release && echo "$VERSION_CODENAME")
mirror() {
    apt-get update -qq >/dev/null 2>&1 || true
    apt-get indextargets --format '$(REPO_URI)' 'Origin: Debian' "Codename: $release" | sed -n 1p
}

if [[ ! -e $tools/apptainer/ready ]]; then
    # Apptainer is only in sid. Private apt state and a private libc leave the machine as it is.
    root=$tools/apptainer apt=$tools/apt
    rm -rf "$root" "$apt"
    mkdir -p "$root" "$apt"/{lists/partial,cache,parts}
    echo "deb [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] $(mirror) sid main" >"$apt/sources.list"
    private=(-qq -o "Dir::Etc::SourceList=$apt/sources.list" -o "Dir::Etc::SourceParts=$apt/parts"
             -o "Dir::State::Lists=$apt/lists" -o "Dir::Cache=$apt/cache" -o APT::Sandbox::User=root)
    apt-get "${private[@]}" update
    (cd "$apt" && apt-get "${private[@]}" download apptainer libc6)
    for package in "$apt"/*.deb; do dpkg -x "$package" "$root"; done
    libraries=$(dirname "$(find "$root" -name libc.so.6)")
    for program in "$root/usr/bin/apptainer" $(find "$root" -name starter -type f); do
        patchelf --set-interpreter "$libraries"/ld-linux*.so.? --set-rpath "$libraries" "$program"
    done
    mkdir -p "$root/var/lib/apptainer/mnt/session"
    ln -s ../etc "$root/usr/etc"  # where it looks once it is moved from /usr
    ln -s ../../var "$root/usr/lib/var"
    rm -rf "$apt"
    touch "$root/ready"
fi

# Open MPI stands in the tree as a site's own would in an image; the tests choose between the two.
if [[ ! -e $tools/base.with-open-mpi ]]; then
    rm -rf "$tools/base"
    debootstrap --variant=minbase --include=python3-venv,libopenmpi3,openmpi-bin bookworm "$tools/base" "$(mirror)" >/dev/null
    rm -rf "$tools"/base/dev/* "$tools"/base/var/cache/apt/archives/*.deb
    touch "$tools/base.with-open-mpi"
fi
