"""Runs one command through peerexec, and is denied another. See docs/protocol.md.

    python3 client.py unix:/run/peerexec/peerexec.sock
"""

import sys

import grpc
from peerexec.v1 import peerexec_pb2, peerexec_pb2_grpc


def run(stub, *argv):
    """Copies the command's output to ours, and returns its Exit message."""
    start = peerexec_pb2.Start(argv=[word.encode() for word in argv], no_stdin=True)
    for response in stub.Run(iter([peerexec_pb2.RunRequest(start=start)])):
        kind = response.WhichOneof("message")
        if kind in ("stdout", "stderr"):
            stream = getattr(sys, kind)
            stream.flush()
            stream.buffer.write(getattr(response, kind))
        elif kind == "exit":
            return response.exit
    raise RuntimeError("the call ended without the command's status")


def main(target):
    with grpc.insecure_channel(target) as channel:
        stub = peerexec_pb2_grpc.PeerExecServiceStub(channel)

        ending = run(stub, "echo", "hello from Python")
        # An absent exit_code reads as 0, which would pass for success.
        print("exit code:", ending.exit_code if ending.HasField("exit_code") else None)

        try:
            run(stub, "cat", "/etc/hostname")
        except grpc.RpcError as error:
            if error.code() != grpc.StatusCode.PERMISSION_DENIED:
                raise
            print("denied, audit ID:", dict(error.trailing_metadata()).get("peerexec-audit-id"))
        else:
            sys.exit("the policy allows more than this example expects")


if __name__ == "__main__":
    main(sys.argv[1])
