"""PSLF's models: the order of each one's parameters, and the DYR model that it runs as."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

Values = Mapping[str, float]


@dataclass(frozen=True)
class Layout:
    """A PSLF model.

    Attributes:
        model: the DYR model.
        required: its parameters in PSLF's order. Each is our name and then any other labels,
            parted by |, with PSLF's own last.
        optional: those that follow. One that is left out has no effect.
        extra: those that our equations take, though the DYR record has no place for them.
        zero: those that ask for a block which our equations lack, unless they are 0.
        only_if: for other such parameters, whether our equations are exact.
        implied: the values that have no field of their own.
        needs_labels: whether its order is too uncertain to be read without them.
    """

    model: str
    required: str
    optional: str = ""
    extra: str = ""
    zero: str = ""
    only_if: Mapping[str, Callable[[Values], bool]] = field(default_factory=dict)
    implied: Callable[[Values], Values] = lambda _: {}
    needs_labels: bool = False

    @property
    def labels(self) -> list[list[str]]:
        return [each.split("|") for each in f"{self.required} {self.optional}".split()]


def _curve(first: int) -> str:
    return " ".join(f"gv{k} pgv{k}" for k in range(first, first + 6))


def _straight(first: int) -> dict[str, Callable[[Values], bool]]:
    """A gate's curve does nothing if its points are 0, or on the diagonal."""

    def point(k: int) -> Callable[[Values], bool]:
        return lambda v: v[f"pgv{k}"] == v[f"gv{k}"]

    return {f"pgv{k}": point(k) for k in range(first, first + 6)}


def _on_shaft(v: Values) -> Values:
    return {"on_shaft": 1} if v["spdmlt"] else {}


_ROUND = (
    "td1|tpdo td2|tppdo tq1|tpqo tq2|tppqo h d xd|ld xq|lq xd1|lpd xq1|lpq xd2|lppd xl|ll"
    " s10|s1 s12"
)
_WITH_XQ2 = _ROUND.replace("xl|", "xq2|lppq xl|")
_STATOR = "ra rcomp xcomp accel"
_SATURATION = "e1 se1 e2 se2"
_SIMPLE = "ta_tb|tatb tb k te emin emax"
_STATIC = "tr vimax vimin tc tb ka ta vrmax vrmin kc kf tf"
_DC = "tr ka ta tb tc vrmax vrmin ke te kf tf|tf1"
_AC = f"te kf tf kc kd ke {_SATURATION}"
_ST4B = "tr kpr kir ta vrmax vrmin kpm kim vmmax vmmin kg kp thetap|angp ki kc xl vbmax"
_DIP = "vdip vup trv dbd1 dbd2 kqv iqh1 iql1 vref0"
_REACTIVE = "tp qmax qmin vmax vmin kqp kqi kvp kvi"
_ACTIVE = "tiq dpmax dpmin pmax pmin imax tpord pfflag vflag qflag"
_VDL = " ".join(f"v{axis}{k} i{axis}{k}" for axis in "qp" for k in range(1, 5))
_DEADBANDS = "db1 eps db2"
_BLADES = "bgv0 bgv1 bgv2 bgv3 bgv4 bgv5"
_INPUTS = "code1|j1 bus1|k1 code2|j2 bus2|k2"
_LAST_CODE = 5  # of a stabiliser's input. PSLF's next is not known to be PSS/E's.
_PSS2_EXACT: dict[str, Callable[[Values], bool]] = {
    "code1": lambda v: v["code1"] <= _LAST_CODE,
    "code2": lambda v: v["code2"] <= _LAST_CODE,
    "ks4": lambda v: v["ks4"] == 1 or v["ks2"] == 0,
    "a": lambda v: v["a"] == 1,
}
_ESDC1A = Layout(
    "ESDC1A",
    f"{_DC} spdmlt {_SATURATION}",
    "uel|uelin exclim",
    implied=lambda v: {**_on_shaft(v), **({"floored": 1} if v["exclim"] else {})},
)

LAYOUTS = {
    "genrou": Layout("GENROU", _ROUND, _STATOR, "ra"),
    "gensal": Layout(
        "GENSAL", _ROUND.replace(" tq1|tpqo", "").replace(" xq1|lpq", ""), _STATOR, "ra"
    ),
    "gentpf": Layout("GENTPF", _WITH_XQ2, _STATOR, "ra"),
    "gentpj": Layout("GENTPJ1", _WITH_XQ2, f"{_STATOR} kis", "ra"),
    "genqec": Layout(
        "GENQEC",
        f"{_WITH_XQ2} {_STATOR} kw curve|satfunc|satflag|satflg",
        extra="ra",
        only_if={"curve": lambda v: v["curve"] in (0, 1)},
        needs_labels=True,
    ),
    "gencls": Layout("GENCLS", "h d ra xd1|lpd|lppd", "rcomp xcomp", "ra xd1"),
    "sexs": Layout(
        "SEXS",
        _SIMPLE,
        "kc tc efdmin efdmax tr",
        extra="tr",
        only_if={
            "tc": lambda v: not (v["kc"] and v["tc"]),
            "efdmin": lambda v: v["efdmin"] <= v["emin"] or not (v["efdmin"] or v["efdmax"]),
            "efdmax": lambda v: v["efdmax"] >= v["emax"] or not (v["efdmin"] or v["efdmax"]),
        },
    ),
    "scrx": Layout("SCRX", f"{_SIMPLE} cswitch rc_rfd|rcrfd"),
    "exst1": Layout(
        "EXST1",
        _STATIC,
        "tc1 tb1 vamax vamin xe ilr klr",
        extra="tc1 tb1 vamax vamin ilr klr",
        zero="xe",
    ),
    "esst1a": Layout(
        "ESST1A",
        f"{_STATIC} tc1 tb1 vamax vamin",
        "ilr klr uelin pssin",
        implied=lambda v: {"uel": 1, "vos": 2 if v["pssin"] else 1},
    ),
    "exst4b": Layout("ESST4B", _ST4B, implied=lambda _: {"freezes": 1}),
    "esst4b": Layout(
        "ESST4B",
        _ST4B,
        "vgmax",
        only_if={"vgmax": lambda v: v["vgmax"] >= v["kg"] * v["vbmax"] * v["vmmax"]},
        implied=lambda _: {"freezes": 1},
    ),
    "esst3a": Layout(
        "ESST3A",
        "tr vimax vimin ka ta tb tc vrmax vrmin km tm vmmax vmmin kg kp thetap|angp ki kc xl vbmax"
        " vgmax",
        needs_labels=True,
    ),
    "esst5b": Layout(
        "ST5B", "tr kr t1 kc vrmax vrmin tc1 tb1 tc2 tb2 toc1 tob1 toc2 tob2 tuc1 tub1 tuc2 tub2"
    ),
    "esst6b": Layout(
        "ST6B",
        "tr kpr|kpa kir|kia vamax vamin kff km kg tg vrmax vrmin vmult oel|oelin ilr kci|kcl klr"
        " ts",
        zero="ts",
        only_if={"vmult": lambda v: v["vmult"] != 0},
    ),
    "expic1": Layout(
        "EXPIC1",
        "tr ka ta1 vr1 vr2 ta2 ta3 ta4 vrmax vrmin kf tf|tf1 tf2 efdmax|efmax efdmin|efmin ke te"
        f" {_SATURATION} kp ki kc",
        needs_labels=True,
    ),
    "ieeet1": Layout(
        "IEEET1",
        f"tr ka ta vrmax vrmin ke te kf tf switch|spare {_SATURATION}",
        "spdmlt",
        implied=_on_shaft,
    ),
    "exdc1": Layout(
        "IEEEX1", f"{_DC} tf2 {_SATURATION}", extra="tf2", implied=lambda _: {"on_shaft": 1}
    ),
    # It may take its rate feedback from the regulator, where exdc2a and our EXDC2 do not.
    "exdc2": Layout("EXDC2", f"{_DC} tf2 {_SATURATION}", zero="kf"),
    "exdc2a": Layout("EXDC2", f"{_DC} tf2 {_SATURATION}", extra="tf2"),
    "esdc1a": _ESDC1A,
    "esdc2a": replace(_ESDC1A, model="ESDC2A"),
    "exac1": Layout(
        "EXAC1",
        f"tr tb tc ka ta vrmax|vamax vrmin|vamin {_AC}",
        implied=lambda _: {"on_shaft": 1},
    ),
    "esac1a": Layout(
        "ESAC1A", f"tr tb tc ka ta vamax vamin {_AC} vrmax vrmin", "spdmlt", implied=_on_shaft
    ),
    "exac2": Layout(
        "EXAC2",
        f"tr tb tc ka ta vamax vamin kb vrmax vrmin te kl kh kf tf kc kd ke vlr {_SATURATION}",
        implied=lambda _: {"on_shaft": 1},
    ),
    "esac6a": Layout(
        "ESAC6A",
        "tr ka ta tk tb tc vamax vamin vrmax vrmin te vfelim kh vhmax th tj kc kd ke"
        f" {_SATURATION}",
        "spdmlt",
        implied=_on_shaft,
    ),
    "esac7b": Layout(
        "AC7B",
        "tr kpr kir kdr tdr vrmax vrmin kpa kia vamax vamin kp kl te vfemax vemin ke kc kd kf1 kf2"
        f" kf3 tf {_SATURATION}",
        "spdmlt",
        implied=_on_shaft,
    ),
    "esac8b": Layout(
        "AC8B",
        f"tr kpr kir kdr tdr vrmax vrmin ka ta te vfemax vemin ke kc kd {_SATURATION}",
        "vtmult spdmlt",
        zero="vtmult",
        implied=_on_shaft,
        needs_labels=True,
    ),
    "esdc4b": Layout(
        "DC4B",
        f"tr ka ta kpr|kp kir|ki kdr|kd tdr|td vrmax vrmin ke te kf tf {_SATURATION} vemin",
        "oel|oelin uel|uelin spdmlt",
        implied=_on_shaft,
    ),
    "tgov1": Layout("TGOV1", "r t1 vmax vmin t2 t3", "dt"),
    "gast": Layout(
        "GAST",
        "r t1 t2 t3 at|lmax kt vmax vmin dt|dturb fidle rmax loadinc|linc tltr ltrate|ltrat a b",
        f"{_DEADBANDS} {_curve(1)} ka t4 t5",
        zero=f"fidle a {_DEADBANDS} ka t4 t5",
        only_if={
            "rmax": lambda v: v["rmax"] * v["t1"] >= v["vmax"] - v["vmin"],
            "loadinc": lambda v: v["loadinc"] >= v["vmax"] - v["vmin"],
            "b": lambda v: v["b"] == 1,
            **_straight(1),
        },
    ),
    "ieeeg1": Layout(
        "IEEEG1",
        "k t1 t2 t3 uo uc pmax pmin t4 k1 k2 t5 k3 k4 t6 k5 k6 t7 k7 k8",
        f"{_DEADBANDS} {_curve(1)}",
        zero=_DEADBANDS,
        only_if=_straight(1),
    ),
    "hygov": Layout(
        "HYGOV",
        "r|rperm rtemp tr tf tg velm gmax gmin tw at dturb qnl",
        f"ttur|ttrip tn tnp {_DEADBANDS} {_curve(0)} hdam {_BLADES} bmax tblade",
        zero=f"ttur {_DEADBANDS} {_BLADES}",
        only_if={
            "tn": lambda v: v["tn"] == v["tnp"],
            "hdam": lambda v: v["hdam"] in (0, 1),
            **_straight(0),
        },
    ),
    "ggov1": Layout(
        "GGOV1",
        "r rselect tpelec maxerr minerr kpgov kigov kdgov tdgov vmax vmin tact kturb wfnl tb tc"
        " flag teng tfload kpload kiload ldref dm ropen rclose kimw pmwset aset ka ta",
        "db tsa tsb rup rdown",
    ),
    "ieeest": Layout(
        "IEEEST",
        "code|j bus|k a1 a2 a3 a4 a5 a6 t1 t2 t3 t4 t5 t6 ks lsmax lsmin",
        "vcu vcl tdelay",
        zero="tdelay",
        only_if={"code": lambda v: v["code"] <= _LAST_CODE},
    ),
    "pss2a": Layout(
        "PSS2A",
        f"{_INPUTS} tw1 tw2 tw3 tw4 t6 t7 ks2 ks3 ks4 t8 t9 n m ks1 t1 t2 t3 t4 vstmax vstmin",
        "a t10|ta t11|tb",
        extra="t10 t11",
        only_if=_PSS2_EXACT,
    ),
    "pss2b": Layout(
        "PSS2B",
        f"{_INPUTS} vs1max|vsi1max vs1min|vsi1min tw1 tw2 vs2max|vsi2max vs2min|vsi2min tw3 tw4"
        " t6 t7 ks2 ks3 t8 t9 n m ks1 t1 t2 t3 t4 t10 t11 vstmax vstmin",
        "a ta tb ks4",
        only_if={**_PSS2_EXACT, "ta": lambda v: v["ta"] == v["tb"]},
    ),
    # The orders of these four are confirmed by no vendor's file, so each value needs its label.
    "regc_a": Layout(
        "REGCA1",
        "lvplsw rrpwr brkpt zerox lvpl1 volim|vtmax lvpnt1 lvpnt0 iolim|qmin khv|accel tg tfltr"
        " iqrmax iqrmin",
        "xe",
        needs_labels=True,
    ),
    "reec_a": Layout(
        "REECA1",
        f"mvab {_DIP} iqfrz thld thld2 {_REACTIVE} vbias|vref1 {_ACTIVE} pflag pqflag {_VDL}",
        zero="mvab",
        needs_labels=True,
    ),
    "reec_b": Layout(
        "REECB1", f"mvab {_DIP} {_REACTIVE} {_ACTIVE} pqflag", zero="mvab", needs_labels=True
    ),
    "repc_a": Layout(
        "REPCA1",
        "mvab tfltr kp ki tft tfv refflag|refflg vfrz rc xc kc vcflag|vcmpflg emax emin dbd2|dbd"
        " qmax qmin kpg kig tp fdbd1 fdbd2 femax femin pmax pmin tg|tlag ddn dup fflag|frqflg",
        "outflag puflag",
        zero="mvab puflag",
        implied=lambda v: {"dbd1": -v["dbd2"]},
        needs_labels=True,
    ),
}
