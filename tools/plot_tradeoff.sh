#!/usr/bin/env bash
# Draws the README's plot: tools/plot_tradeoff.sh docs/figures/tradeoff.png
set -euo pipefail
scratch=$(mktemp -d)
trap 'rm -r "$scratch"' EXIT

fddsim channels paper -o "$scratch/channels.npy"
fddsim evaluate "$scratch/channels.npy" --snr 30 --plot "$1" --force --scheme \
  perfect sdp:bits={60,110,168,280,450,656} \
  etype2:combination={1,2,4,6,8} type2:l={2,3,4} type1:mode={1,2} \
  swp-pcb:nb={3,4,6,8} swp-int5:k={4,6,8,10} ind-ext2:k={4,6,8,10}
