# What .ci/run and .ci/full share. They read this file, in the checkout.

stage() { printf '\n== %s (%s)\n' "$1" "$(date +%T)"; }

# PyPI's gmsh needs these. conda-forge's brings its own.
GMSH_LIBRARIES="libglu1-mesa libgl1 libgomp1 libxcursor1 libxft2 libxinerama1"

# Install those of these Debian packages that are missing. On other systems they must be there.
need_packages() {
    command -v dpkg-query >/dev/null || return 0
    missing=
    for package in "$@"; do
        dpkg-query -W -f '${Status}' "$package" 2>/dev/null | grep -q 'ok installed' ||
            missing="$missing $package"
    done
    [ -n "$missing" ] || return 0
    [ "$(id -u)" = 0 ] && sudo= || sudo=sudo
    $sudo apt-get update -qq
    $sudo env DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends $missing
}
