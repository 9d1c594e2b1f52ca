"""The names that shops, review apps, analytics tools and research sets give their columns."""

import re

from unitrec.files.options import Kind

_USER = "user userid uid customer customerid memberid reviewerid accountid"
_PERSON = "personid profileid buyerid readerid membernumber customerno customernumber"
_NAME = "username reviewer member rater"
_EMAIL = "email emailaddress useremail customeremail revieweremail authoremail commentauthoremail"
_EMAIL += " billingemail emailbilling"
_SIGNATURE = "reviewername customername authorname displayname profilename nickname commentauthor"
_BROWSER = "visitorid clientid"
_DEVICE = "visitor fullvisitorid userpseudoid anonymousid distinctid cookieid deviceid"
_VISIT = "session sessionid usersession gasessionid visitid"
ORDERS = "orderid ordernumber invoice invoiceno invoiceid transactionid basketid cartid"

_ITEM = "item itemid iid movieid filmid productid bookid jokeid animeid gameid songid trackid"
_ITEM += " businessid articleid sku asin const letterboxduri"
_THING = "isbn isbn13 movie film product book joke"
_CODE = "stockcode contentid productcode itemcode skuid productsku itemsku lineitemsku parentasin"
_CODE += " videoid artistid recipeid courseid newsid appid aid commentpostid"
_HANDLE = "handle urlhandle producthandle"
_LABEL = "productname producttitle itemname itemtitle movietitle booktitle lineitemname"
TITLES = f"{_LABEL} title itemdescription"

_RATED_AT = "timestamp ratedat daterated ratingdate reviewdate unixreviewtime"
_MADE_AT = "datecreated submittedat reviewcreationdate commentdate"
_CLOCK = "time timeofday eventtime ordertime"
EVENT_TYPES = "event eventtype eventname feedbacktype interactiontype behaviortype behaviourtype"
ANY_VALUE = "value rate vote"

# Spellings in ranks: a better rank wins, and two columns of one rank are ambiguous.
SPELLINGS: dict[Kind, dict[str, list[str]]] = {
    "ratings": {
        "user": [f"{_USER} {_BROWSER}", _NAME, _PERSON, _EMAIL, _SIGNATURE],
        "item": [_ITEM, _THING, _CODE, _HANDLE, "producturl", _LABEL, "title"],
        "rating": [
            "yourrating myrating",
            "rating ratings bookrating movierating userrating stars starrating score overall",
            ANY_VALUE,
            "reviewscore reviewrating productrating ratingvalue",
        ],
        "timestamp": [_RATED_AT, "date datetime ts", "time createdat dateadded", _MADE_AT],
    },
    "events": {
        "user": [_USER, _PERSON, _NAME, _EMAIL, _BROWSER, _DEVICE, _VISIT, ORDERS],
        "item": [_ITEM, _CODE, _THING, _HANDLE, "pagepath pageurl url", _LABEL, TITLES],
        "type": [EVENT_TYPES, "action actiontype eventaction behavior behaviour", "type"],
        "value": [
            "value eventvalue",
            "quantity qty lineitemquantity itemquantity productquantity",
            "count plays playcount units",
            "amount weight",
        ],
        "time": [_CLOCK],  # beside a column of dates
        "timestamp": [
            "timestamp eventtimestamp",
            "eventtime eventdatetime datetime ts occurredat unixtime unixreviewtime",
            "time createdat clicktimestamp",
            "invoicedate orderdate eventdate transactiondate purchasedate tdat",
            "date",
            f"{_MADE_AT} paidat sentat viewedat playedat purchasedat reviewdate",
        ],
    },
    "users": {
        "user": [f"{_USER} {_BROWSER}", "id", _NAME, _PERSON, _EMAIL],
        "features": ["features"],
    },
    "items": {
        "item": [_ITEM, "id", _THING, _HANDLE, _CODE],
        "title": ["title movietitle booktitle producttitle", "name productname itemname"],
        "tags": ["tags", "genres categories", "tag genre category", "producttags productcategory"],
        "available": ["available instock", "availability stockstatus", "status", "published"],
        "attributes": ["attributes"],
    },
}
REQUIRED: dict[Kind, tuple[str, ...]] = {
    "ratings": ("user", "item", "rating"),
    "events": ("user", "item"),
    "users": ("user",),
    "items": ("item",),
}

_ON_SALE = r"\x00?(true|false)|active|draft|archived|unlisted"
# Names with other meanings too, which stand for a field only above values such as these.
VAGUE = {
    **{("time", name): r"\d\d?:\d\d[\d:.]*\s?([ap]m)?" for name in _CLOCK.split()},
    ("available", "status"): _ON_SALE,
    ("available", "published"): _ON_SALE,
    ("available", "availability"): r"(in|out.?of).?stock|pre.?order|back.?order",
}

_TYPED_NAME = re.compile(r":(token|float)(_seq)?$")  # RecBole's


def bare(name: str) -> str:
    return _TYPED_NAME.sub("", name.strip())


def plain(name: str) -> str:
    """A column's name as it is spelled here."""
    return re.sub(r"[\W_]", "", bare(name).casefold())


def known(kind: Kind) -> set[str]:
    return {name for ranks in SPELLINGS[kind].values() for name in " ".join(ranks).split()}
