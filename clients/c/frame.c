#include "frame.h"

#include <pb_encode.h>
#include <string.h>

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

static uint32_t get_be(const uint8_t *at, int width) {
    uint32_t value = 0;
    while (width-- > 0) value = value << 8 | *at++;
    return value;
}

static uint16_t get_le16(const uint8_t *at) { return (uint16_t)((uint16_t)at[1] << 8 | at[0]); }

/* Undoes the stuffing in place. Returns the new size, or 0 if a block runs past the end. */
static size_t cobs_decode(uint8_t *bytes, size_t size) {
    size_t length = 0;
    for (size_t at = 0; at < size;) {
        size_t block = bytes[at++] - 1u;
        if (block > size - at) return 0;
        memmove(bytes + length, bytes + at, block);
        length += block;
        at += block;
        if (block < 254 && at < size) bytes[length++] = 0;
    }
    return length;
}

size_t frame_feed(frame_reader *reader, const uint8_t *bytes, size_t size) {
    reader->end -= reader->start;
    if (reader->start > 0) memmove(reader->buffer, reader->buffer + reader->start, reader->end);
    reader->start = 0;
    if (size > reader->capacity - reader->end) size = reader->capacity - reader->end;
    memcpy(reader->buffer + reader->end, bytes, size);
    reader->end += size;
    return size;
}

static frame_status next_default(frame_reader *reader, frame_view *found) {
    const uint8_t *frame = reader->buffer + reader->start;
    size_t have = reader->end - reader->start;
    if (have < 8) return FRAME_NONE;
    uint32_t size = get_be(frame, 4);
    if (size > reader->capacity - 8) return FRAME_TOO_LARGE;
    if (size > have - 8) return FRAME_NONE;
    *found = (frame_view){get_be(frame + 4, 4), frame + 8, (size_t)size};
    reader->start += 8 + (size_t)size;
    return FRAME_FOUND;
}

static frame_status next_crc(frame_reader *reader, frame_view *found) {
    const uint8_t *frame = reader->buffer + reader->start;
    size_t have = reader->end - reader->start;
    if (have < 7) return FRAME_NONE;
    size_t size = get_le16(frame + 3);
    if (get_be(frame, 2) == 0xa55a && size <= reader->capacity - 7) {
        if (size > have - 7) return FRAME_NONE;
        if (get_le16(frame + 5 + size) == crc16_ccitt_false(frame + 2, 3 + size)) {
            *found = (frame_view){frame[2], frame + 5, size};
            reader->start += 7 + size;
            return FRAME_FOUND;
        }
    }
    /* A good frame may start inside the damaged one. */
    const uint8_t *next = memchr(frame + 1, 0xa5, have - 1);
    reader->start += next ? (size_t)(next - frame) : have;
    return FRAME_DAMAGED;
}

static frame_status next_cobs(frame_reader *reader, frame_view *found) {
    while (reader->start < reader->end && reader->buffer[reader->start] == 0) reader->start++;
    uint8_t *frame = reader->buffer + reader->start;
    size_t have = reader->end - reader->start;
    const uint8_t *delimiter = memchr(frame, 0, have);
    if (!delimiter && have < reader->capacity) return FRAME_NONE;
    size_t stuffed = delimiter ? (size_t)(delimiter - frame) : have;
    reader->start += stuffed;
    size_t size = delimiter ? cobs_decode(frame, stuffed) : 0;
    if (size < 3 || get_be(frame + size - 2, 2) != crc16_ccitt_false(frame, size - 2)) return FRAME_DAMAGED;
    *found = (frame_view){frame[0], frame + 1, size - 3};
    return FRAME_FOUND;
}

frame_status frame_next(frame_reader *reader, frame_view *found) {
    if (reader->layout == FRAME_DEFAULT) return next_default(reader, found);
    return reader->layout == FRAME_CRC ? next_crc(reader, found) : next_cobs(reader, found);
}
