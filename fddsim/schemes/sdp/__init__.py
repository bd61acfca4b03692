"""Space-delay pursuit, `sdp`: a sparse angle-delay description in any budget of bits."""
