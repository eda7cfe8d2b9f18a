// Reads what packing.py writes.

const ARRAYS = { uint8: Uint8Array, int16: Int16Array, uint32: Uint32Array, float64: Float64Array };

async function unpacked(id) {
  const deflated = (Uint8Array.fromBase64 ?? fromBase64)(byId(id).textContent);
  const stream = new Response(deflated).body.pipeThrough(new DecompressionStream("deflate"));
  const bytes = new Uint8Array(await new Response(stream).arrayBuffer());
  let offset = 4 + new DataView(bytes.buffer).getUint32(0, true);
  return JSON.parse(new TextDecoder().decode(bytes.subarray(4, offset)), (_, value) => {
    if (!value?.array) return value;
    const array = new ARRAYS[value.array](value.length);
    interleave(bytes.subarray(offset), new Uint8Array(array.buffer), array.BYTES_PER_ELEMENT);
    offset += array.byteLength;
    return array;
  });
}

function fromBase64(text) {
  const letters = atob(text);
  const bytes = new Uint8Array(letters.length);
  for (let at = 0; at < letters.length; at++) bytes[at] = letters.charCodeAt(at);
  return bytes;
}

/** From all the first bytes, then all the second, to numbers of `size` bytes. */
function interleave(planes, target, size) {
  for (let byte = 0, from = 0; byte < size; byte++) {
    for (let at = byte; at < target.length; at += size) target[at] = planes[from++];
  }
}

function dequantised({ block, exponents, centres, codes }) {
  const values = new Float64Array(codes.length);
  exponents.forEach((exponent, index) => {
    const step = 10 ** exponent;
    const end = Math.min((index + 1) * block, codes.length);
    for (let at = index * block; at < end; at++) {
      const code = codes[at];
      values[at] = code ? (centres[index] + (code & 1 ? code >>> 1 : -(code >>> 1))) * step : NaN;
    }
  });
  return values;
}
