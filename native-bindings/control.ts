// The control messages that travel beside a Unix socket's bytes.
import { C, CMSGHDR, UCRED } from "./abi.js";
import { decodeUcred, type Ucred } from "./sockets.js";

export interface Control {
  /** From SCM_RIGHTS, in the order sent. */
  readonly fds: number[];
  writer?: Ucred;
  /** From SCM_PIDFD; absent too if the kernel could not make one. */
  pidfd?: number;
  /** False if a part was cut or malformed. The descriptors found still need closing. */
  complete: boolean;
}

const aligned = (length: number): number => Math.ceil(length / 8) * 8;

export function decodeControl(bytes: Buffer): Control {
  const control: Control = { fds: [], complete: true };
  for (let at = 0; at < bytes.length; ) {
    const left = bytes.length - at;
    const length = left < CMSGHDR.size ? 0 : Number(bytes.readBigUInt64LE(at + CMSGHDR.cmsg_len));
    if (length < CMSGHDR.size || length > left) return { ...control, complete: false };
    if (bytes.readInt32LE(at + CMSGHDR.cmsg_level) === C.SOL_SOCKET) {
      const type = bytes.readInt32LE(at + CMSGHDR.cmsg_type);
      decodeOne(control, type, bytes.subarray(at + CMSGHDR.size, at + length));
    }
    at += aligned(length);
  }
  return control;
}

function decodeOne(control: Control, type: number, data: Buffer): void {
  if (type === C.SCM_RIGHTS) {
    for (let at = 0; at + 4 <= data.length; at += 4) control.fds.push(data.readInt32LE(at));
    if (data.length % 4 !== 0) control.complete = false;
  } else if (type === C.SCM_CREDENTIALS) {
    if (data.length === UCRED.size) control.writer = decodeUcred(data);
    else control.complete = false;
  } else if (type === C.SCM_PIDFD) {
    if (data.length !== 4) control.complete = false;
    // The kernel puts a negative errno in place of a pidfd that it could not make.
    else if (data.readInt32LE() >= 0) control.pidfd = data.readInt32LE();
  }
}

export function encodeRights(fds: readonly number[]): Buffer {
  const length = CMSGHDR.size + 4 * fds.length;
  const bytes = Buffer.alloc(aligned(length));
  bytes.writeBigUInt64LE(BigInt(length), CMSGHDR.cmsg_len);
  bytes.writeInt32LE(C.SOL_SOCKET, CMSGHDR.cmsg_level);
  bytes.writeInt32LE(C.SCM_RIGHTS, CMSGHDR.cmsg_type);
  for (const [i, fd] of fds.entries()) bytes.writeInt32LE(fd, CMSGHDR.size + 4 * i);
  return bytes;
}
