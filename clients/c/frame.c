#include "frame.h"

#include <pb_encode.h>

static uint16_t crc16_ccitt_false(const uint8_t *bytes, size_t size) {
    uint16_t crc = 0xffff;
    while (size-- > 0) {
        crc ^= (uint16_t)((uint16_t)*bytes++ << 8);
        for (int bit = 0; bit < 8; bit++) crc = (uint16_t)((crc & 0x8000) ? (crc << 1) ^ 0x1021 : crc << 1);
    }
    return crc;
}

static void put_be(uint8_t *at, int width, uint32_t value) {
    for (; width-- > 0; value >>= 8) at[width] = (uint8_t)value;
}

static void put_le(uint8_t *at, int width, uint32_t value) {
    for (; width-- > 0; value >>= 8) *at++ = (uint8_t)value;
}

/* Stuffs bytes that lie further on in the same buffer, and adds the delimiter. */
static size_t cobs_encode(uint8_t *buffer, const uint8_t *bytes, size_t size) {
    size_t code = 0;
    size_t at = 1;
    for (size_t index = 0; index < size; index++) {
        uint8_t byte = bytes[index];
        if (byte != 0) buffer[at++] = byte;
        if (byte == 0 || (at - code == 255 && index + 1 < size)) {
            buffer[code] = (uint8_t)(at - code);
            code = at++;
        }
    }
    buffer[code] = (uint8_t)(at - code);
    buffer[at] = 0;
    return at + 1;
}

size_t frame_encode(frame_layout layout, uint32_t id, const pb_msgdesc_t *fields, const void *message, uint8_t *buffer,
                    size_t capacity) {
    /* COBS adds a byte to every 254, so its frame is first written that far into the buffer. */
    size_t before = layout == FRAME_DEFAULT ? 8 : layout == FRAME_CRC ? 5 : capacity / 255 + 2;
    size_t after = layout == FRAME_DEFAULT ? 0 : layout == FRAME_CRC ? 2 : 3;
    if (capacity < before + after || (layout != FRAME_DEFAULT && id > 0xff)) return 0;

    uint8_t *payload = buffer + before;
    pb_ostream_t stream = pb_ostream_from_buffer(payload, capacity - before - after);
    if (!pb_encode(&stream, fields, message)) return 0;
    size_t size = stream.bytes_written;

    if (layout == FRAME_DEFAULT) {
        put_be(buffer, 4, (uint32_t)size);
        put_be(buffer + 4, 4, id);
    } else if (layout == FRAME_CRC) {
        if (size > 0xffff) return 0;
        put_be(buffer, 2, 0xa55a);
        buffer[2] = (uint8_t)id;
        put_le(buffer + 3, 2, (uint32_t)size);
        put_le(payload + size, 2, crc16_ccitt_false(buffer + 2, 3 + size));
    } else {
        payload[-1] = (uint8_t)id;
        put_be(payload + size, 2, crc16_ccitt_false(payload - 1, 1 + size));
        return cobs_encode(buffer, payload - 1, 1 + size + 2);
    }
    return before + size + after;
}
