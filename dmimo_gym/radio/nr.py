"""The rates of a 5G NR link."""

import numpy as np

# TS 38.214's table 5.1.3.1-1, as Sionna 2.2 has it: for the bits of a symbol, the code rates times 1024.
_CODE_RATES = {
    2: (120, 157, 193, 251, 308, 379, 449, 526, 602, 679),
    4: (340, 378, 434, 490, 553, 616, 658),
    6: (438, 466, 517, 567, 616, 666, 719, 772, 822, 873, 910, 948),
}
# In bit/s/Hz, after a 0 for no transmission. The table itself does not rise everywhere.
EFFICIENCIES = np.sort([0.0, *(bits * rate / 1024 for bits, rates in _CODE_RATES.items() for rate in rates)])
# At about this distance from Shannon's limit one block in ten fails, and is sent again.
GAP_DB, GOODPUT = 2.4, 0.9
