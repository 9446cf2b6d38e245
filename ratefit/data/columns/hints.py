"""This module infers what a column may hold from its name, in the languages and abbreviations of insurers.

A name is only a hint, and never decides a column's role alone.
"""

import re
import unicodedata
from collections.abc import Iterable, Iterator
from enum import Enum

# Of several columns of current premiums, one with such a name is likely to be the total.
TOTAL_PREMIUM_PATTERN = "(?i)tot|gross|current"


class Hint(Enum):
    """A meaning that a column's name may suggest. Its value is a regular expression to search for in `name_words`."""

    CLAIM = (
        r"claim|clm|sinis|sinies|\b(n|nb|num)?sin\b|schad|schaed|skad|szkod|\bskod|vahin|hasar|\bkar(ok)?\b|\bcl\b"
        r"|\bn(um|b)?cl\b"
    )
    # Events that may be counted in place of claims, such as accidents or deaths.
    EVENT = (
        r"accid|incid|acident|\bloss(es)?\b|\bevents?\b|casualt|crash|ongeval|unfa[e]?ll|olyck|wypad|deaths?\b|visits?\b"
        r"|\bcases\b|\bfires\b|failures|admissions|hospitali[sz]ations|injuries"
    )
    FREQUENCY = r"\bfreq(uency|uence|uenz)?$(?<!pay freq)(?<!payment frequency)(?<!billing frequency)"
    COUNT = (
        r"\b(n|nb|nbr|nbre|no|nr|num|number|numero|nombre|counts?|cnt|ct|anz|anzahl|zahl|aantal|antal|antall|ant|liczba"
        r"|pocet|qtd|qty|freq|frequency)\b"
    )
    # The generic name of a model's response.
    TARGET = r"^(y|n|counts?|target|response|outcome|observed|obs)$"
    # Words that do not change what a count is of, such as "total".
    FILLER = r"\b(of|de|di|der|z|tot|total|totale|all|gesamt|agg|year)\b"
    AMOUNT = (
        r"amount|\bamt|amt\b|cost|cst|\bpaid|payments?\b|payout|incurred|severit|\bsev\b|reserve|kost|montant|\bcouts?\b"
        r"|\bcharges?\b|import[eo]|betrag|aufwand|bedrag|schadelast|belopp|belop|indemn|kwota|\bsize\b|\bavg\b|average"
        r"|\bloss(es)?\b|recover(y|ies)|hohe\b|hoehe\b|valor|cuantia"
    )
    PREMIUM = (
        r"prem(?!ier|ise)|\bprimes?\b|pra?emie|pramie|\bprimas?\b|\b[gn][we]p\b|beitrag|skladk|cotis|pojistne"
        r"|\b(cot|ttc|pht|pttc|jnb|jbb|ipt|sales)\b|sk.?adka"
        r"|commission|\b(technical|quoted|current|offered|renewal) (price|rate)\b"
    )
    # Experience before the period of cover, such as previous claims or a no-claims discount.
    PAST = (
        r"prev|prior|past|hist|\blast\b|\blag|\bold|before|free|\bnc[db]\b|bonus|malus|credit|discount|since|frei"
        r"|\b\d+ ?(y|yrs?|years?|ans|j|m|months)\b|anteri|anteced|preced|passe|\bvor(jahr|sch)|tidigare|vorig|pregress"
        r"|\bno ?claims? (years?|class|level)|\b(years?|yrs) (no|without)|protect|vrij|\b(sin|sans|senza|sem) sin|\bbez"
        r"|\bult(im\w+)?\b|\b\d+ ?(anni|anos|jahre|jaar|lat)\b|\bl \d+ ?y|dernier|letzte"
    )
    # Things known only after the cover has started, such as a lapse or a settlement.
    LATER = (
        r"\bnext\b|\bafter\b|\bpost\b(?! ?code)|\brenewed\b|laps|cancel|churn|settle|\bclosed\b|\bfault\b|reported"
        r"|\b(policy|contract) status|storn|resili|an+ul|royement|opzeg|\bbaja\b|kundig|fraud|^status$"
    )
    EXPOSURE = (
        r"expo(?!rt|nent)|e[sx]pos|\bexpsr|\bxpo|ekspo|at ?risk|time ?on ?risk|blootstel|jahreseinheit|risikozeit"
        r"|\b(pol(icy)?|car|risk|veh(icle)?|person|life|house|insured|earned|member) ?(years|yrs|months|days)\b"
        r"|\bp ?y(ea)?rs\b|(forsakring|risk)s?ar\b|\b(annees?|anos?|anni) (police|poliza|polizza|risque|riesgo|rischio)"
    )
    # A length of time, which may be the exposure.
    TIME = (
        r"\b(exp|ee|je|py|time|tid|temps|term|service|offset|cover|covered)\b|\b(dur|zeit|tijd|tiempo|tempo|period|frac)"
        r"|dauer|duur|laufzeit|looptijd|varaktig|vigencia|fraz|anteil|earned|in ?force"
        r"|\b(years|yrs|jahre|annees|anos|anni|jaren|days|jours|tage|dias|giorni|dagen|dagar)\b"
        r"|\b(months|mois|monate|meses|mesi|maanden|weeks)\b"
    )
    # The number of policies or risks that a row stands for.
    SIZE = (
        r"^((n|no|nb|nr|num|number|total)( of)? ?)?(policies|pols|records|risks|drivers|insureds?|holders|members|lives"
        r"|contracts|vehicles|cars|count|freq|weights?|wt|w|volume|population|pop|n|polices|vertra?ege|anzahl)$"
        r"|^(policy|record|vehicle|row) count$"
    )
    # A measure of activity that may be the exposure, as in employers' liability.
    VOLUME = (
        r"hours|\bhrs?\b|stunden|heures|\bhoras\b|payroll|\bwages?\b|\bsalar|lohnsumme|turnover|revenue|umsatz"
        r"|employees|\bemp\b|headcount|\bfte\b|\bstaff\b|workers|tonnage|\b(bed|man|person) ?(days|nights)\b"
    )
    # A part of a whole, which is never a measure of the whole.
    SHARE = r"\b(pct|perc|percent\w*|share|ratio|prop|proportion|mix|rate)\b"
    # Rating variables that could be mistaken for the exposure, such as an age or a sum insured.
    NOT_TIME = (
        r"\bage|(veh|driv|drv|car|ph|er)age\b(?<!overage)(?<!average)|alter\b|\bedad|\beta\b|leeftijd|ald(er)?\b|licen"
        r"|permis|tenure|senior|ancien|antig|experien|since|\bwith\b|resid|\bvalue|\bsum\b|cov(erage)?\b|limit|deduct"
        r"|\bloan|employ|\bheld\b|driving|loyal|mileage"
    )
    IDENTIFIER = (
        r"\b(id|idpol|ids|uuid|guid|key|ref|vin|unnamed|index|row ?names?|row|serial)\b|(pol|policy|cust|row|claim)id"
        r"|^(policy|pol|contract|customer|client|member|account|police|poliza|polizza|polis|vertrags?|contrat|record)"
        r" ?(no|nr|num|number|nummer|code)?$|^(no|nr|num|numero|n) (de )?(pol|contra)(ice|iza|izza|t|to)$|^vs?nr$"
    )
    # A code, such as a postcode, whose digits are a label and not a quantity.
    CODE = (
        r"code|\bcd\b|\bzip|\bplz\b|\bpc\b|\bcp\b|^cap$|postal|\bid\b|\b(insee|naics|sic)\b"
        r"|territ|region|district|county|\bmake\b|brand"
    )
    LONGITUDE = (
        r"\b(lon|long|lng|longitud[eo]?|longitudine|laenge|langengrad|lengtegraad|easting)\b|^(coord )?x( coord\w*)?$"
    )
    LATITUDE = r"\b(lat|latitud[eo]?|latitudine|breite|breitengrad|breedtegraad|northing)\b|^(coord )?y( coord\w*)?$"
    YEAR = (
        r"\b(year|yr|[aupcf]y|uwy|yoa|annee|an|exercice|ejercicio|esercizio|jahr|gj|ano|anno|jaar|ar|rok|vuosi|period"
        r"|periode|periodo|wave|yearmonth)\b|jahr$"
    )
    # The birth of a person or the origin of a vehicle, whose date is not that of the cover.
    ORIGIN = (
        r"birth|\bdob\b|born|naiss|geburt|nacim|nascita|geboor|licen|permis|regist|matric|zulass|buil[td]|constr|manuf"
        r"|\bbau|bouw|model|\bveh|\bcar\b|circul|\bmec\b|purchas"
    )
    START = (
        r"start|begin|\bbeg\b|\bfrom\b|incep|\beff|debut|\bdeb\b|\bvon\b|\bab\b|anfang|inicio|inizio|desde|\bvan\b|ingang"
        r"|decorr|\bfran\b|\bod\b|\bon\b|entry|last renewal"
    )
    END = (
        r"\bend|\bto\b|expir|\bexp\b|until|\bfin\b|\bfine\b|\bbis\b|ablauf|hasta|\btot\b|eind|scaden|venci|echean|\btill\b"
        r"|slut|\bdo\b|\boff\b|exit|\bthru\b|next renewal"
    )
    # A characteristic on which the law often forbids rating.
    PROTECTED = (
        r"gender|\bsex[eo]?\b|geschlecht|geslacht|\b(kon|kjonn|plec|genero|sesso|male|female)\b|\brace$|\beth?ni|religi"
        r"|nationalit|citizen|marital|married|civil status|etat civil|estado civil"
        r"|^(title|salutation|black|hispanic)$|disab|pregnan|orientation|genetic|country of birth"
    )
    DATE = r"\bdate|dat(e|um|a)?\b|\bdt\b|fecha"
    # A division of the rows into training and test sets.
    SPLIT = r"^(set|split|fold|sample|partition|subset|(is )?(train|test|learn|holdout)( test)?( set| flag)?)$"


# These patterns are for a name with its spaces removed.
_CLAIM_WORD = "(claim|clm|sinistre|siniestro|sinistro|schaden?s?|skade?|loss|accident)"
_NUMBER_WORD = "(id|no|nr|num[a-z]*|ref[a-z]*|key)"
_CASE_FILE = "(no|num|numero|n)?(dossier|expediente|pratica|vorgang|aktenzeichen)(id|no|nr)?"
_CLAIM_NUMBER = f"{_CLAIM_WORD}{_NUMBER_WORD}?|{_NUMBER_WORD}(de)?{_CLAIM_WORD}|{_CASE_FILE}|ref(erence)?"

_COUNT_OF_CLAIMS = (
    r"\b(n|nb|nbre?|counts?|cnt|qty|anz\w*|aantal|antall?|nombre)\b"
    r"|claims|claim(nb|count)|sinistres|siniestros|sinistri"
)
_BIRTH = r"birth|\bdob\b|born|naiss|geburt|nacim|nascita|geboor"
_BONUS_MALUS = (
    r"bonus|malus|\b(bms?|nc[bd]|crm|sfr?|sfk|cu)\b|\bno ?claims?|schaden?(frei|vrij)|\bmerit"
    r"|experience (mod|factor|rat)"
)
_CANCELLATION = (
    r"cancel|\bcan[cx]\b|\bcxl|\bcnx|laps|terminat|storn|resili|an+ul|royement|\bbaja\b|surrender|\boff risk"
)
_NOT_THE_END_ITSELF = r"request|notice|notif|process|book|prev|prior|reinstat"
_RECOVERY = (
    r"recover|\brecov\b|\bsalv(age)?\b|salvage|\bsubro|recours|recobro|recuper|regress\b|regres\b|rivalsa|verhaal"
)
_NOT_THE_RECOVERY_ITSELF = (
    r"\b(net|gross|after|before|less|incl|excl|fees?|costs?|expenses?|vehicle|towing|reins\w*|ri)\b"
)

_LETTERS_WITHOUT_DECOMPOSITION = {0xF8: "o", 0xE6: "ae", 0x142: "l"}  # o with a stroke, ash, and l with a stroke


def name_words(name: str) -> str:
    """Return the words of a name in lower case, without accents, and with one space between them.

    ClaimNb, claim_nb and CLAIM NB all give "claim nb".
    """
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})|(?<=[^\W\d_])(?=\d)", " ", name)
    decomposed = unicodedata.normalize("NFKD", spaced.casefold()).translate(_LETTERS_WITHOUT_DECOMPOSITION)
    unaccented = "".join(character for character in decomposed if not unicodedata.combining(character))
    return " ".join(re.findall(r"[^\W_]+", unaccented))


def name_hints(name: str) -> frozenset[Hint]:
    """Return every meaning that a column's name suggests."""
    return frozenset(_suggested_hints(name, Hint))


def suggests(name: str, *hints: Hint) -> bool:
    """Return whether a name suggests any of these meanings. Only their patterns need to be compiled."""
    return any(_suggested_hints(name, hints))


def _suggested_hints(name: str, hints: Iterable[Hint]) -> Iterator[Hint]:
    # The name is also tried without splitting at capitals: IDpol is one word, though it looks like two.
    spellings = {name_words(name), name_words(name.lower())}
    return (hint for hint in hints if any(re.search(hint.value, spelling) for spelling in spellings))


def is_plain_claim_count(name: str) -> bool:
    """Return whether a name says no more than "number of claims", as opposed to claims of some kind."""
    generic_word = f"{Hint.CLAIM.value}|{Hint.EVENT.value}|{Hint.COUNT.value}|{Hint.FILLER.value}"
    return all(re.search(generic_word, word) for word in name_words(name).split())


def is_claim_number(name: str) -> bool:
    """Return whether a name could be that of a claim's identifier, such as ClaimNo."""
    return bool(re.fullmatch(_CLAIM_NUMBER, name_words(name).replace(" ", "")))


def is_claim_count(name: str) -> bool:
    """Return whether a name in a claims file must mean a number of claims, as n_claims does and claim_no does not."""
    words = name_words(name)
    is_named_count = bool(re.search(_COUNT_OF_CLAIMS, words)) and is_plain_claim_count(name)
    return is_named_count and not is_claim_number(name) and not re.search("claimant|year", words)


def is_measure_of_activity(name: str) -> bool:
    """Return whether a name suggests a total such as hours worked or payroll, and not a share of one."""
    other_meanings = (Hint.SHARE, Hint.CLAIM, Hint.EVENT, Hint.PAST)
    return suggests(name, Hint.VOLUME) and not suggests(name, *other_meanings) and "%" not in name


def is_birth(name: str) -> bool:
    return bool(re.search(_BIRTH, name_words(name)))


def is_made_of_past_claims(name: str) -> bool:
    """Return whether a variable's name suggests a bonus-malus level, a no-claims discount or past claims."""
    return bool(re.search(_BONUS_MALUS, name_words(name)) or suggests(name, Hint.CLAIM, Hint.EVENT))


def is_cancellation(name: str) -> bool:
    """Return whether a name suggests that cover ended early, as by a cancellation or a lapse."""
    words = name_words(name)
    return bool(re.search(_CANCELLATION, words)) and not re.search(_NOT_THE_END_ITSELF, words)


def is_recovery(name: str) -> bool:
    """Return whether a name suggests money that comes back to the insurer, such as salvage or subrogation."""
    words = name_words(name)
    return bool(re.search(_RECOVERY, words)) and not re.search(_NOT_THE_RECOVERY_ITSELF, words)


def is_amount_of_recoveries(name: str) -> bool:
    """Return whether a name suggests the amount recovered, and not the date, the number or the code of a recovery."""
    other_meanings = (Hint.PAST, Hint.DATE, Hint.YEAR, Hint.COUNT, Hint.IDENTIFIER, Hint.CODE)
    return is_recovery(name) and not suggests(name, *other_meanings)


def may_count_claims(name: str) -> bool:
    """Return whether a name could be that of the period's claim count, and not of past claims, a date or an amount."""
    hints = name_hints(name)
    if hints & {Hint.PAST, Hint.DATE, Hint.PREMIUM} or (Hint.AMOUNT in hints and Hint.COUNT not in hints):
        return False
    return bool(hints & {Hint.CLAIM, Hint.EVENT, Hint.FREQUENCY, Hint.TARGET})


def is_cover_period(name: str) -> bool:
    """Return whether a name suggests the year or the start of the cover, and not that of a birth or a vehicle."""
    return suggests(name, Hint.YEAR, Hint.START) and not suggests(name, Hint.ORIGIN, Hint.NOT_TIME, Hint.PAST)
