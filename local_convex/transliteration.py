"""Text as ASCII, the way that Convex spells it when it makes a slug."""

from text_unidecode import unidecode

# Where `text-unidecode` gives another slug than the Rust crate that Convex uses, found by running
# both on every code point. Each entry is the first of a run of code points, and their spellings.
# An underscore stands for any punctuation, and an empty spelling for nothing at all.
_RUNS = {
    0x0000: "_",  # `text-unidecode` has no entry for NUL, and would take its last one.
    0x0080: "eur,,_,f,_,_,_,_,_,_0,s,_,oe,,z,,,_,_,_,_,_,_,_,_,tm,s,_,oe,,z,y",
    0x02E5: "5,4,3,2,1,_,_",
    0x02EF: "v",
    0x02F3: "o",
    0x03F4: "th,e,e,sh,sh,s",
    0x03FC: "r_,s,s_,s_",
    0x06FF: "h",
    0x0AF1: "r",
    0x0AF9: "zh",
    0x13F5: "mv",
    0x13F8: "ye,yi,yo,yu,yv,mv",
    0x1EFA: "ll,ll,v,v,y,y",
    0x25F4: "o,o,o,o",
    0x30FF: "koto",
    0x33FF: "gal",
    0xFDF0: "_salla_,_qala_,allah,akbar,mohammed,sl_m,rasul,_alayhi_,_wasallam_,_salla_",
    0xFDFA: "_salla_llahu_alayhi_wasallam_,_jalla_jalalahu_,rial_,_bismillah_ar_rahman_ar_rahimi_",
}
_CORRECTIONS = {
    first + offset: spelling
    for first, run in _RUNS.items()
    for offset, spelling in enumerate(run.split(","))
}


def as_ascii(text: str) -> str:
    return str(unidecode(text.translate(_CORRECTIONS)))
