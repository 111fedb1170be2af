# Gains, positions and coupling at the BS; positions at each MS.
bs: {gains: true, positions: true, coupling: true}
ms: {gains: false, positions: true, coupling: false}
