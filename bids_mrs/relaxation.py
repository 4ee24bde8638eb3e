"""Relaxation times of metabolites, in seconds."""

# (T1, T2) at 3 T, then at 7 T. Unmarked: GM/WM means from Mlynárik 2001 and Wyss 2018, as tabulated in Osprey.
METABOLITE_TIMES = {
    "GABA": ((1.310, 0.088), (1.334, 0.087)),  # 3 T: Puts 2013, Edden 2012
    "GSH": ((0.400, 0.120), (1.100, 0.079)),  # 3 T: Choi 2013, Scheidegger 2014
    "Glu": ((1.220, 0.126), (1.680, 0.112)),
    "Gln": ((1.265, 0.139), (1.690, 0.107)),
    "Cr": ((1.350, 0.156), (1.760, 0.107)),
    "NAA": ((1.410, 0.300), (1.805, 0.155)),
    "NAAG": ((1.265, 0.151), (1.075, 0.155)),
    "GPC": ((1.190, 0.233), (1.415, 0.153)),
    "Ins": ((1.120, 0.199), (1.235, 0.111)),
    "Lac": ((1.265, 0.132), (1.507, 0.182)),
    "others": ((1.265, 0.155), (1.507, 0.128)),
}
WATER_T2_S = (0.095, 0.0525)  # the mean of GM and WM at 3 T and at 7 T
# Whose constants a signal takes.
STANDS_FOR = {
    **{"GABA+": "GABA", "MM30": "GABA", "Glx": "Glu", "tNAA": "NAA"},
    **{"tCr": "Cr", "PCr": "Cr", "tCho": "GPC", "PCh": "GPC", "Cho": "GPC"},
}


def tabulated_times(name: str, field_t: float) -> tuple[float, float]:
    """T1 and T2 from the table nearest to the field."""
    return METABOLITE_TIMES.get(STANDS_FOR.get(name, name), METABOLITE_TIMES["others"])[field_t > 5]
