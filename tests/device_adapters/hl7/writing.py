"""Small messages for tests."""


def obx(code, value, unit="", path="1.1.1.1", kind="NM", flags="", status="R", time="", device=""):
    return f"OBX|1|{kind}|{code}|{path}|{value}|{unit}||{flags}|||{status}|||{time}||||{device}"


def mean_pressure(value, **fields):
    code = "150039^MDC_PRESS_BLD_ART_ABP_MEAN^MDC"
    return obx(code, value, "266016^MDC_DIM_MMHG^MDC", **fields)


def message(
    *rows, bed="ICU^^7", time="20260301120000+0000", kind="ORU^R01", acks="AL|NE", sender="GW"
):
    header = f"MSH|^~\\&|{sender}|WARD|||{time}||{kind}|77|P|2.6|||{acks}"
    return "\r".join([header, "PID|||X", f"PV1||I|{bed}", f"OBR|1||||||{time}", *rows]).encode()
