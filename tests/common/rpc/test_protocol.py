"""The protocol is a promise. Lines may be added here, but never changed."""

import grpc
import pytest
from processes import master

from sdgmm.common.stubs import master_pb2, relay_pb2, study_pb2, worker_pb2

FIELDS = """
Description.identity=1:string Description.version=2:string Description.kernel=3:string Description.threads=4:uint32
Description.max_memory=5:uint64 Description.max_jobs=6:uint32 Description.max_rows=7:uint32
Description.max_fields=8:uint32
MultiplyRequest.data=1:bytes MultiplyRequest.task=2:Task MultiplyRequest.heartbeat=3:Heartbeat
MultiplyReply.data=1:bytes MultiplyReply.description=2:Description MultiplyReply.heartbeat=3:Heartbeat
MultiplyReply.accepted=4:Accepted
Task.fields=1:Field Task.rows=2:uint32 Task.right_rows=3:uint32 Task.columns=4:uint64 Task.slab_columns=5:uint32
Field.finite=1:FiniteField Field.complex=2:ComplexField
FiniteField.characteristic=1:bytes FiniteField.polynomial=2:bytes
ComplexField.hermitian=1:bool
RunRequest.data=1:bytes RunRequest.job=2:Job
RunReply.data=1:bytes RunReply.progress=2:Progress RunReply.warning=3:string RunReply.result=4:Result
Job.left=1:Matrix Job.right=2:Matrix Job.scheme=3:string Job.partitions=4:uint32 Job.collusion=5:uint32
Job.stragglers=6:uint32 Job.rtol=7:double Job.modulus=8:string Job.polynomial=9:string Job.bound=10:string
Job.leakage=11:double Job.verify=12:bool Job.timeout=13:double Job.max_workers=14:uint32
Matrix.rows=1:uint64 Matrix.columns=2:uint64 Matrix.kind=3:enum Matrix.entry_bytes=4:uint32 Matrix.column_major=5:bool
Progress.stage=1:string Progress.done=2:uint64 Progress.total=3:uint64
Result.matrix=1:Matrix Result.report=2:Report
Report.scheme=1:string Report.partitions=2:uint32 Report.collusion=3:uint32 Report.threshold=4:uint32
Report.moduli=5:string Report.upload_bytes=6:uint64 Report.download_bytes=7:uint64 Report.responders=8:string
Report.missing=9:string Report.rejected=10:string Report.attempts=11:uint32 Report.error_bound=12:double
Report.seconds=13:double Report.upload_by_worker=14:UploadByWorkerEntry
Report.download_by_worker=15:DownloadByWorkerEntry
StatusReply.workers=1:WorkerStatus
WorkerStatus.address=1:string WorkerStatus.problem=2:string WorkerStatus.version=3:string WorkerStatus.kernel=4:string
WorkerStatus.threads=5:uint32 WorkerStatus.max_memory=6:uint64 WorkerStatus.max_jobs=7:uint32
WorkerStatus.max_rows=8:uint32 WorkerStatus.max_fields=9:uint32
WorkerStatus.operator=10:string
Description.seeded=9:bool Task.key=6:bytes Job.seeded=15:bool Job.uplink=16:double Report.passes=16:uint32
Job.generator=17:string
Note.data=1:bytes Note.heartbeat=2:Signal Note.hello=3:Hello Note.end=4:End Note.waiting=5:Waiting Note.begin=6:Begin
Note.rows=7:Rows Note.ready=8:Signal Note.attempt=9:Attempt Note.trouble=10:Trouble
Hello.digest=1:bytes Hello.purpose=2:enum Hello.attempt=3:Attempt End.problem=1:string Waiting.parties=1:string
Begin.salt=1:bytes Rows.count=1:uint64 Attempt.number=1:uint32 Attempt.lost=2:string Attempt.observations=3:uint64
Trouble.attempt=1:uint32 Trouble.worker=2:string Trouble.problem=3:string
Hello.agreement=4:bytes End.private=2:string End.repeatable=3:bool End.disagreement=4:bool Rows.signature=2:bytes
Rows.signatures=3:bytes Note.round=11:Round Note.verdicts=12:Verdicts Note.numbers=13:Numbers Round.agreement=1:bytes
Round.number=2:uint32 Round.sum=3:Sum Round.product=4:Product Round.rows=5:bytes Sum.entries=1:uint64 Sum.counts=2:bool
Product.left=1:uint32 Product.right=2:uint32 Product.columns=3:uint64 Product.bits=4:uint32 Verdicts.rules=1:string
Numbers.count=1:uint32
Frame.data=1:bytes Frame.heartbeat=2:Mark Frame.worker=3:string Frame.ticket=4:bytes Frame.open=5:Mark
"""
METHODS = {
    "sdgmm.v1.Worker.Describe": ("DescribeRequest", "Description", False),
    "sdgmm.v1.Worker.Multiply": ("MultiplyRequest", "MultiplyReply", True),
    "sdgmm.v1.Master.Run": ("RunRequest", "RunReply", True),
    "sdgmm.v1.Master.Status": ("StatusRequest", "StatusReply", False),
    "sdgmm.study.v1.Party.Talk": ("Note", "Note", True),
    "sdgmm.relay.v1.Relay.StandBy": ("Frame", "Frame", True),
    "sdgmm.relay.v1.Relay.Reach": ("Frame", "Frame", True),
    "sdgmm.relay.v1.Relay.Answer": ("Frame", "Frame", True),
}
FILES = (worker_pb2.DESCRIPTOR, master_pb2.DESCRIPTOR, study_pb2.DESCRIPTOR, relay_pb2.DESCRIPTOR)
TYPES = {1: "double", 4: "uint64", 8: "bool", 9: "string", 12: "bytes", 13: "uint32", 14: "enum"}


def signatures():
    for message in (message for file in FILES for message in file.message_types_by_name.values()):
        for field in message.fields:
            kind = field.message_type.name if field.message_type else TYPES[field.type]
            yield f"{message.name}.{field.name}={field.number}:{kind}"


def test_field_numbers_types_and_methods():
    assert sorted(signatures()) == sorted(FIELDS.split())
    assert dict(master_pb2.Matrix.Kind.items()) == {
        "KIND_UNSPECIFIED": 0,
        "FLOAT": 1,
        "SIGNED": 2,
        "UNSIGNED": 3,
        "COMPLEX": 4,
    }
    methods = [method for file in FILES for service in file.services_by_name.values() for method in service.methods]
    assert {m.full_name: (m.input_type.name, m.output_type.name, m.client_streaming) for m in methods} == METHODS


def exchange(address, method, requests):
    with grpc.insecure_channel(address) as channel:
        return list(channel.stream_stream(method)(iter(map(bytes.fromhex, requests)), timeout=30))


@pytest.mark.parametrize(
    ("requests", "answer"),
    [
        # [[1, 2, 3], [4, 5, 6]] modulo 251, in slabs of two columns, cut mid-slab: 14, 32, 77.
        (["120d 0a050a030a01fb 1002 2003 2802", "0a03 010204", "1a00", "0a03 050306"], "0a03 0e204d"),
        # [1, 2, 3] times [4, 5, 6] modulo 7, at three bits an entry: 32 mod 7 = 4.
        (["120f 0a050a030a0107 1001 1801 2003 2803", "0a04 d100 ac01"], "0a01 04"),
        # x⁴ squared in GF(2⁸) modulo x⁸ + x⁴ + x³ + x² + 1: 0x1d.
        (["1211 0a090a070a01021202011d 1001 2001 2801", "0a01 10"], "0a01 1d"),
        # A key of zeros has the keystream dc 95 c0 78 …, and [[220, 149], [192, 120]] modulo 251 gives 70, 131, 60.
        (["122f 0a050a030a01fb 1002 2002 2802 3220" + "00" * 32], "0a03 46833c"),
        # |3 + 4i|² = 25.
        (
            ["120c 0a0412020801 1001 2001 2801", "0a10 0000000000000840 0000000000001040"],
            "0a10 0000000000003940 0000000000000000",
        ),
    ],
)
def test_recorded_worker_exchanges(cluster, requests, answer):
    greeting, *replies = exchange(cluster.addresses[0], "/sdgmm.v1.Worker/Multiply", requests)
    assert greeting[0] == 0x12
    assert [reply for reply in replies if reply != b"\x1a\x00"] == [b"\x22\x00", bytes.fromhex(answer)]


def test_a_recorded_master_exchange(cluster):
    with master(cluster.addresses[:3]) as service:  # [[1, 2, 3], [4, 5, 6]] as signed bytes, row by row
        *_, result, data = exchange(
            service.address, "/sdgmm.v1.Master/Run", ["120a 0a08 0802 1003 1802 2001", "0a06 010203040506"]
        )
    assert bytes.fromhex("0a0a 0802 1002 1802 2008 2801") in result
    assert data == b"\x0a\x20" + b"".join(entry.to_bytes(8, "little") for entry in (14, 32, 32, 77))
