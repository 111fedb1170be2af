# Ideal hardware.
bs: {gains: false, positions: false, coupling: false}
ms: {gains: false, positions: false, coupling: false}
