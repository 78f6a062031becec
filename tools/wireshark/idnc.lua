-- A Wireshark dissector for version 1 of the idnc wire protocol, which docs/protocol.md describes.
--
--     tshark -X lua_script:tools/wireshark/idnc.lua -r capture.pcapng
--
-- To load it always, copy it to ~/.local/lib/wireshark/plugins/. Offsets in this file count from 0,
-- as Wireshark's do. Every read is checked against the captured length first, so that damaged input
-- gives a note in the tree and never a Lua error.

local idnc = Proto("idnc", "IDNC reliable multicast")

local VERSION = 1
local PLAIN, SEALED, MISMATCH = "IN", "IS", "IM"
local CONTROL, DATA, REPAIR_LIST, REPAIR_BITMAP, PARITY = 0, 1, 2, 3, 4
local PREFIX, CONTROL_HEADER, PACKET_HEADER, NONCE, TAG = 12, 16, 24, 12, 16
local MAX_DATAGRAM, MAX_LISTED, EMPTY_PLACE = 8972, 32, 65535
local NO_END = 2 ^ 63 -- As the end of a range, this means "and all later".
local MAX_DEPTH = 8 -- Of arrays and maps. The protocol allows fewer.
local MAX_ITEMS = 50000 -- Packet numbers listed for one frame. Wireshark limits a tree's size.
local BAD, GOOD, UNVERIFIED = 0, 1, 2

local KINDS = { [0] = "Control", "Data", "Repair with a list", "Repair with a bitmap", "Parity" }
local STAGES = {
    [0] = "joined", "manifest", "preparing", "data", "committing", "complete", "failed", "left",
}
local FEATURES = {
    [0] = "assumed", "bundles", "gaps", "index", "dry-run",
    [21] = "parity", [22] = "crowd",
}
local WINDOW_KINDS = { [0] = "plain", "packed", "index", "gathered" }
local MISMATCHES = {
    "speaks another version",
    "has a key, and the datagram was plain",
    "has no key, and the datagram was sealed",
    "has a different key",
}

-- The fields of each control message, as name:type. Each becomes the filter idnc.MESSAGE.NAME.
local MESSAGES = {
    announce = "content:text name:text port:count size:count receivers:count started:bool "
        .. "done:count standing:bool spread:count heartbeat:count awaited:bytes signer:bytes "
        .. "origin:id",
    call = "transfer:id group:text announce:bytes called:id caller:text",
    hello = "padding:bytes relay:bool",
    join = "id:id name:text datagram:count place:bytes unicast:bool features:features "
        .. "called:id unsure:bool relay:bool latency:count output:count jumbo:count "
        .. "empty:bool",
    admit = "id:id token:id lines:bool slow:text",
    welcome = "id:id member:count packet_size:count window:count in_flight:count storing:bool "
        .. "manifest:count size:count start:count first:count expiring:bool features:features "
        .. "uses:features proof:bytes listed:count",
    poll = "number:count open:ranges ask:questions only:array spread:count end:count floor:count "
        .. "mark:count total:count tables:tables calls:array direct:bool vouchers:array "
        .. "frontier:bytes head:array pace:array",
    vouch = "window:count first:count hashes:bytes signature:bytes",
    guests = "token:id new:array states:array unknown:array",
    ["guest-news"] = "id:id known:array behind:array served:array",
    chain = "relays:array",
    ["query-gaps"] = "id:id start:count first:count",
    report = "token:id stage:stage poll:count need:ranges done:ranges answers:answers gained:count "
        .. "reading:record ordered:bool partial:bool reason:text assumed:count notice:array "
        .. "skipped:count deleted:count deleted_paths:array challenge:bytes changes:count "
        .. "heard:array totals:array jumbo:count "
        .. "comparing:bool held:count gaps:record reused:count fetched:count loss:count",
    dismiss = "id:id reason:text",
    ["end"] = "reason:text",
    query = "number:count series:count reply:count padding:bytes signers:array",
    present = "number:count id:id name:text role:text datagram:count heard:array answered:array "
        .. "active:count drops:count trusts:count state:text",
}
-- The places of the arrays that stand for records.
local RECORDS = {
    ["poll.ask"] = "window:count packets:count size:count digest:bytes",
    ["poll.tables"] = "window:count length:count",
    ["report.gaps"] = "start:count end:count ranges:ranges last:bool",
    ["report.answers"] = "window:count need:count wants:bytes",
    ["report.reading"] = "arrived_at:count held:count backlog:count datagrams:count "
        .. "train_rate:count local_drops:count",
}
-- The fields that the Info column shows, besides a report's ACK and NACK.
local SUMMARIES = {
    announce = "name content size receivers",
    join = "name",
    welcome = "member packet_size window uses",
    poll = "number open ask",
    ["query-gaps"] = "start first",
    report = "stage comparing poll gaps reason",
    dismiss = "reason",
    ["end"] = "reason",
    query = "number",
    present = "name role",
}

---------------------------------------------------------------------------------------------------
-- Fields

local fields = {
    magic = ProtoField.string("idnc.magic", "Magic"),
    version = ProtoField.uint8("idnc.version", "Version"),
    kind = ProtoField.uint8("idnc.kind", "Kind", base.DEC, KINDS),
    transfer = ProtoField.uint64("idnc.transfer", "Transfer", base.HEX),
    checksum = ProtoField.uint32("idnc.checksum", "Checksum", base.HEX),
    status = ProtoField.uint8("idnc.checksum.status", "Checksum status", base.DEC,
        { [BAD] = "Bad", [GOOD] = "Good", [UNVERIFIED] = "Unverified" }),
    window = ProtoField.uint32("idnc.window", "Window (low 32 bits)"),
    window_kind = ProtoField.string("idnc.window.kind", "Kind of window"),
    feature = ProtoField.string("idnc.feature", "Feature"),
    packet = ProtoField.uint16("idnc.packet", "Packet"),
    length = ProtoField.uint16("idnc.length", "Payload length"),
    payload = ProtoField.bytes("idnc.payload", "Payload"),
    set = ProtoField.string("idnc.set", "Coding set"),
    set_size = ProtoField.uint32("idnc.set.size", "Packets in the set"),
    set_packet = ProtoField.uint32("idnc.set.packet", "Packet"),
    type = ProtoField.string("idnc.type", "Message"),
    unknown = ProtoField.string("idnc.unknown", "Other field"),
    ack = ProtoField.string("idnc.ack", "ACK, the confirmed windows"),
    ack_below = ProtoField.uint64("idnc.ack.below", "All are confirmed below"),
    nack = ProtoField.string("idnc.nack", "NACK, the wanted packets"),
    nack_window = ProtoField.uint64("idnc.nack.window", "Window"),
    nack_count = ProtoField.uint32("idnc.nack.count", "Packets wanted"),
    nack_packet = ProtoField.uint32("idnc.nack.packet", "Packet"),
    nonce = ProtoField.bytes("idnc.nonce", "Nonce"),
    sealed = ProtoField.bytes("idnc.sealed", "Encrypted content"),
    tag = ProtoField.bytes("idnc.tag", "Authentication tag"),
    mismatch = ProtoField.uint8("idnc.mismatch", "The answerer", base.DEC, MISMATCHES),
    merged = ProtoField.uint32("idnc.merged", "Datagrams in this frame"),
}

local function note(name, text, group, severity)
    return ProtoExpert.new("idnc." .. name, text, expert.group[group], expert.severity[severity])
end

local notes = {
    malformed = note("malformed", "Malformed datagram", "MALFORMED", "ERROR"),
    checksum = note("checksum.bad", "Bad checksum", "CHECKSUM", "ERROR"),
    cut = note("cut", "The capture holds only part of this datagram", "UNDECODED", "NOTE"),
    version = note("version.unknown", "Unknown protocol version", "UNDECODED", "WARN"),
    unlisted = note("unlisted", "Too many packets to list one by one", "UNDECODED", "NOTE"),
    mismatch = note("unreadable", "A peer cannot read this transfer", "PROTOCOL", "WARN"),
}

-- For each type in the tables above: the msgpack kind that carries it, and how to make its field.
local TYPES = {
    text = { "text", ProtoField.string },
    bytes = { "bytes", ProtoField.bytes },
    bool = { "bool", ProtoField.bool },
    count = { "count", ProtoField.uint64 },
    features = { "count", ProtoField.uint64 },
    id = { "count", function(filter, name) return ProtoField.uint64(filter, name, base.HEX) end },
    stage = { "count", function(filter, name)
        return ProtoField.uint32(filter, name, base.DEC, STAGES)
    end },
}
for _, name in ipairs({ "array", "ranges", "questions", "answers", "tables", "record" }) do
    TYPES[name] = { "array", ProtoField.string }
end

-- Each schema finds a field's description both by its name and by its place.
local function make_schemas(definitions)
    local schemas = {}
    for owner, definition in pairs(definitions) do
        local schema = {}
        for name, type_name in definition:gmatch("([%w_]+):(%w+)") do
            local path = owner .. "." .. name
            local kind, make = TYPES[type_name][1], TYPES[type_name][2]
            fields[path] = make("idnc." .. path, name)
            schema[name] = { name = name, path = path, type = type_name, kind = kind }
            schema[#schema + 1] = schema[name]
        end
        schemas[owner] = schema
    end
    return schemas
end

local message_schemas, record_schemas = make_schemas(MESSAGES), make_schemas(RECORDS)
idnc.fields = fields
idnc.experts = notes

---------------------------------------------------------------------------------------------------
-- Checksums

local CRC_TABLE = {}
for byte = 0, 255 do
    local crc = byte
    for _ = 1, 8 do
        crc = bit.bxor(bit.rshift(crc, 1), bit.band(crc, 1) == 1 and 0xEDB88320 or 0)
    end
    CRC_TABLE[byte] = crc
end

local function crc32(bytes)
    local crc = bit.bnot(0)
    for index = 1, #bytes do
        local low = bit.band(bit.bxor(crc, bytes:byte(index)), 0xFF)
        crc = bit.bxor(CRC_TABLE[low], bit.rshift(crc, 8))
    end
    return bit.bnot(crc) % 2 ^ 32
end

local function word_sum(bytes)
    local sum, padded = 0, bytes .. "\0\0\0"
    for index = 1, #bytes, 4 do
        local a, b, c, d = padded:byte(index, index + 3)
        sum = sum + a + 0x100 * b + 0x10000 * c + 0x1000000 * d
    end
    return sum % 2 ^ 32
end

---------------------------------------------------------------------------------------------------
-- Sets of numbers. A set is an ascending list of runs {start, stop}; a run leaves out its stop.

local function decimal(number)
    return string.format("%.0f", number)
end

local function add_run(runs, start, stop)
    local last = runs[#runs]
    if last and start <= last[2] then
        last[2] = math.max(last[2], stop)
    elseif start < stop then
        runs[#runs + 1] = { start, stop }
    end
end

local function sorted_runs(unsorted)
    table.sort(unsorted, function(a, b) return a[1] < b[1] end)
    local runs = {}
    for _, run in ipairs(unsorted) do add_run(runs, run[1], run[2]) end
    return runs
end

local function bitmap_runs(bytes)
    local runs = {}
    for number = 0, 8 * #bytes - 1 do
        local byte = bytes:byte(math.floor(number / 8) + 1)
        if bit.band(byte, bit.lshift(1, number % 8)) ~= 0 then add_run(runs, number, number + 1) end
    end
    return runs
end

-- Reads start, end, start, end. Returns nil unless the numbers come in pairs and ascend.
local function bounds_runs(bounds)
    if #bounds % 2 == 1 then return nil end
    local runs = {}
    for index = 2, #bounds do
        if bounds[index] < bounds[index - 1] then return nil end
        if index % 2 == 0 then add_run(runs, bounds[index - 1], bounds[index]) end
    end
    return runs
end

local function u16s(bytes)
    local numbers = {}
    for index = 1, #bytes - 1, 2 do
        numbers[#numbers + 1] = bytes:byte(index) + 256 * bytes:byte(index + 1)
    end
    return numbers
end

-- Unlike a run, the text includes both ends: "1-3,9,12+", where "12+" is 12 and all later.
local function runs_text(runs)
    local parts = {}
    for index, run in ipairs(runs) do
        local tail = run[2] - run[1] > 1 and "-" .. decimal(run[2] - 1) or ""
        parts[index] = decimal(run[1]) .. (run[2] >= NO_END and "+" or tail)
    end
    return #parts > 0 and table.concat(parts, ",") or "none"
end

local function shortened(text)
    return #text > 48 and text:sub(1, 45):gsub(",[^,]*$", "") .. ",..." or text
end

---------------------------------------------------------------------------------------------------
-- msgpack. A value becomes a node {kind, range, value}. The value of an array is a list of nodes,
-- and that of a map a list of its keys and values in turn. A count also has `exact`, a UInt64,
-- because a Lua number cannot hold every id.

-- For each first byte from 0xC4 on: the kind, and the width of the number or length that follows.
local FORMATS = {
    [0xC4] = { "bytes", 1 }, [0xC5] = { "bytes", 2 }, [0xC6] = { "bytes", 4 },
    [0xC7] = { "extension", 1 }, [0xC8] = { "extension", 2 }, [0xC9] = { "extension", 4 },
    [0xCA] = { "float", 4 }, [0xCB] = { "float", 8 },
    [0xCC] = { "count", 1 }, [0xCD] = { "count", 2 }, [0xCE] = { "count", 4 },
    [0xCF] = { "count", 8 },
    [0xD0] = { "signed", 1 }, [0xD1] = { "signed", 2 }, [0xD2] = { "signed", 4 },
    [0xD3] = { "signed", 8 },
    [0xD9] = { "text", 1 }, [0xDA] = { "text", 2 }, [0xDB] = { "text", 4 },
    [0xDC] = { "array", 2 }, [0xDD] = { "array", 4 },
    [0xDE] = { "map", 2 }, [0xDF] = { "map", 4 },
}

local UTF8_SEQUENCES = {
    "[\194-\223]C", "\224[\160-\191]C", "[\225-\236\238\239]CC", "\237[\128-\159]C",
    "\240[\144-\191]CC", "[\241-\243]CCC", "\244[\128-\143]CC",
}
for index, pattern in ipairs(UTF8_SEQUENCES) do
    UTF8_SEQUENCES[index] = pattern:gsub("C", "[\128-\191]") -- A continuation byte.
end

-- Puts "?" for control characters and, unless the text is UTF-8, for all that is not ASCII.
-- Wireshark 4.0's own conversion can cut its result in the middle of a character.
local function printable(text)
    local rest = text
    for _, pattern in ipairs(UTF8_SEQUENCES) do rest = rest:gsub(pattern, ".") end
    return (text:gsub(rest:find("[\128-\255]") and "[^ -~]" or "[^ -~\128-\255]", "?"))
end

-- Returns a value's kind, the number or length in its head, and the offset after the head.
local function read_head(tvb, offset)
    if offset >= tvb:len() then return nil end
    local first, after = tvb(offset, 1):uint(), offset + 1
    if first < 0x80 then return "count", UInt64(first), after end
    if first < 0x90 then return "map", first - 0x80, after end
    if first < 0xA0 then return "array", first - 0x90, after end
    if first < 0xC0 then return "text", first - 0xA0, after end
    if first == 0xC0 then return "nil", "nil", after end
    if first == 0xC2 or first == 0xC3 then return "bool", first == 0xC3, after end
    if first >= 0xD4 and first <= 0xD8 then
        return "extension", bit.lshift(1, first - 0xD4), after
    end
    if first >= 0xE0 then return "signed", first - 0x100, after end
    local format = FORMATS[first]
    if not format or after + format[2] > tvb:len() then return nil end
    local kind, range = format[1], tvb(after, format[2])
    after = after + format[2]
    if kind == "float" then return kind, range:float(), after end
    if kind == "signed" and range:range(0, 1):uint() >= 0x80 then
        return kind, format[2] == 8 and range:int64() or range:int(), after
    end
    if kind == "count" or kind == "signed" then return "count", range:uint64(), after end
    return kind, range:uint(), after
end

-- Returns a node and the offset after it, or nil if the bytes are no whole msgpack value.
local function read_value(tvb, offset, depth)
    local kind, number, after = read_head(tvb, offset)
    if not kind or depth > MAX_DEPTH then return nil end
    local node = { kind = kind, value = number }
    if kind == "count" then
        node.exact, node.value = number, number:tonumber()
    elseif kind == "array" or kind == "map" then
        node.value = {}
        for index = 1, kind == "map" and 2 * number or number do
            node.value[index], after = read_value(tvb, after, depth + 1)
            if not after then return nil end
        end
    elseif kind == "text" or kind == "bytes" or kind == "extension" then
        local length = kind == "extension" and number + 1 or number -- It begins with a type byte.
        if after + length > tvb:len() then return nil end
        node.content, after = tvb(after, length), after + length
        node.value = length > 0 and tvb:raw(after - length, length) or ""
        if kind == "text" then node.value = printable(node.value) end
    end
    node.range = tvb(offset, after - offset)
    return node, after
end

local function value_text(node)
    if node.kind == "text" then return '"' .. node.value .. '"' end
    if node.value == "" then return "0x" end
    if node.content then return "0x" .. node.content:bytes():tohex() end
    if type(node.value) ~= "table" then return tostring(node.exact or node.value) end
    local parts = {}
    for index, item in ipairs(node.value) do
        local before = node.kind == "map" and index % 2 == 0 and ": " or ", "
        parts[index] = (index > 1 and before or "") .. value_text(item)
    end
    return string.format(node.kind == "map" and "{%s}" or "[%s]", table.concat(parts))
end

local function ranges_runs(node)
    if node.kind ~= "array" then return nil end
    local bounds = {}
    for index, item in ipairs(node.value) do
        if item.kind ~= "count" then return nil end
        bounds[index] = item.value
    end
    return bounds_runs(bounds)
end

---------------------------------------------------------------------------------------------------
-- One datagram. Its state is a table:
--   tvb, bytes   what was captured of it, for Wireshark and as a string
--   size         its length on the wire
--   tree         its item in the packet details
--   words        what the Info column will say of it
--   transfer     the bytes of its transfer id
--   frame        shared by the datagrams of one frame; `items` counts the packet numbers listed

local function say(datagram, text)
    datagram.words[#datagram.words + 1] = text
end

local function malformed(datagram, why)
    datagram.tree:add_proto_expert_info(notes.malformed, "Malformed datagram: " .. why)
    datagram.flaw = datagram.flaw or "Malformed"
end

-- Whether the first `length` bytes can be read. A capture's own limit is no fault of the datagram.
local function holds(datagram, length)
    if datagram.size < length then malformed(datagram, "it ends too early") end
    return #datagram.bytes >= length
end

local function is_whole(datagram)
    return #datagram.bytes == datagram.size
end

-- For each transfer of files whose welcome was captured: its windows of manifest, and in all.
local layouts = {}

function idnc.init()
    layouts = {}
end

local function note_layout(datagram, nodes)
    local function count(name)
        return nodes[name] and nodes[name].kind == "count" and nodes[name].value or 0
    end
    local full = count("packet_size") * count("window")
    if full == 0 or count("manifest") == 0 or datagram.flaw then return end
    local manifest = math.ceil(count("manifest") / full)
    local all = nodes.size and manifest + math.ceil(count("size") / full) or NO_END
    layouts[datagram.transfer] = { manifest = manifest, all = all }
end

-- Adds the window's kind if a welcome has told it. Returns a word for those that came with features.
local function add_window_kind(datagram, tree, range, window)
    local layout = layouts[datagram.transfer]
    if not layout then return "" end
    local place = math.min(math.floor(window / layout.all), #WINDOW_KINDS)
    local kind = window < layout.manifest and "manifest" or WINDOW_KINDS[place]
    tree:add(fields.window_kind, range, kind):set_generated()
    return place > 0 and "(" .. kind .. ")" or ""
end

local function add_checksum(datagram, good)
    local range = datagram.tvb(PREFIX, 4)
    local status = not is_whole(datagram) and UNVERIFIED or good and GOOD or BAD
    local item = datagram.tree:add_le(fields.checksum, range)
    datagram.tree:add(fields.status, range, status):set_generated()
    if status == BAD then
        item:add_proto_expert_info(notes.checksum)
        datagram.flaw = "Bad checksum"
    end
end

-- Lists a set's packets one by one, so that a filter can ask for any of them.
local function add_packets(datagram, item, range, runs, count_field, packet_field)
    local count = 0
    for _, run in ipairs(runs) do count = count + run[2] - run[1] end
    item:add(count_field, range, count):set_generated()
    if datagram.frame.items + count > MAX_ITEMS then
        item:add_proto_expert_info(notes.unlisted)
        return
    end
    datagram.frame.items = datagram.frame.items + count
    for _, run in ipairs(runs) do
        for packet = run[1], run[2] - 1 do item:add(packet_field, range, packet) end
    end
end

---------------------------------------------------------------------------------------------------
-- Control messages

local add_field

local function add_unknown(tree, name, node)
    tree:add(fields.unknown, node.range, name .. " = " .. value_text(node))
end

-- Returns the record's item, and those of its nodes that have the right type, by name.
local function add_record(datagram, tree, path, node)
    local item, known = tree:add(fields[path], node.range, value_text(node)), {}
    local schema = record_schemas[path]
    if node.kind ~= "array" or #node.value < #schema then
        malformed(datagram, path .. " lacks a place")
        return item, known
    end
    for place, part in ipairs(node.value) do
        if not schema[place] then
            add_unknown(item, "place " .. (place - 1), part)
        elseif add_field(datagram, item, schema[place], part) then
            known[schema[place].name] = part
        end
    end
    return item, known
end

local function wanted_runs(wants)
    local form, rest = wants:byte(1), wants:sub(2)
    if form == nil or form == 0 then return bitmap_runs(rest) end
    return form == 1 and #rest % 4 == 0 and bounds_runs(u16s(rest)) or nil
end

-- Adds a poll's questions or tables, or a report's answers, and returns a few words for each.
local function add_windows(datagram, tree, path, node)
    local parts = {}
    for _, record in ipairs(node.value) do
        local item, known = add_record(datagram, tree, path, record)
        local text = known.window and value_text(known.window) or "?"
        if known.window then
            text = text .. add_window_kind(datagram, item, known.window.range, known.window.value)
        end
        local runs = known.wants and wanted_runs(known.wants.value)
        if runs and #runs > 0 then
            local range = known.wants.range
            local nack = item:add(fields.nack, range, runs_text(runs)):set_generated()
            if known.window then nack:add(fields.nack_window, range, known.window.exact) end
            add_packets(datagram, nack, range, runs, fields.nack_count, fields.nack_packet)
            text = text .. ":" .. shortened(runs_text(runs))
        elseif runs then
            text = text .. ":busy"
        elseif known.wants then
            malformed(datagram, "wants is neither a bitmap nor ranges")
        end
        item:set_text(path:match("%w+$") .. ": window " .. text)
        parts[#parts + 1] = text
    end
    return parts
end

-- Adds the name of each bit that is set, and returns them as text.
local function add_features(item, node)
    local names = {}
    for number = 0, 63 do
        if node.exact:rshift(number):lower() % 2 == 1 then
            names[#names + 1] = FEATURES[number] or "bit " .. number
            item:add(fields.feature, node.range, names[#names]):set_generated()
        end
    end
    return table.concat(names, ",")
end

-- Adds a known field. Returns its value as text, or nil if it has the wrong type.
function add_field(datagram, tree, description, node)
    local field, type_name = fields[description.path], description.type
    local runs = type_name == "ranges" and ranges_runs(node)
    if node.kind ~= description.kind or type_name == "ranges" and not runs
        or type_name == "stage" and not STAGES[node.value] then
        add_unknown(tree, description.name, node)
        malformed(datagram, description.name .. " has a value that it cannot have")
        return nil
    end
    local text = runs and runs_text(runs) or value_text(node)
    if type_name == "questions" or type_name == "answers" or type_name == "tables" then
        local parts = add_windows(datagram, tree, description.path, node)
        return table.concat(parts, type_name == "answers" and " " or ",")
    elseif type_name == "record" then
        local _, known = add_record(datagram, tree, description.path, node)
        if known.ranges then return shortened(runs_text(ranges_runs(known.ranges))) end
    elseif type_name == "features" then
        return add_features(tree:add(field, node.range, node.exact), node)
    elseif type_name == "stage" then
        tree:add(field, node.range, node.value)
        return STAGES[node.value]
    elseif node.kind == "bytes" then
        tree:add(field, node.content)
    elseif node.kind == "array" then
        tree:add(field, node.range, text)
    else
        tree:add(field, node.range, node.exact or node.value)
    end
    return text
end

-- A report confirms the windows that `need` leaves out, and those in `done`.
local function add_ack(datagram, tree, need, done)
    local needed = ranges_runs(need)
    if not needed then return end
    local confirmed, start = done and ranges_runs(done) or {}, 0
    for _, run in ipairs(needed) do
        confirmed[#confirmed + 1] = { start, run[1] }
        start = run[2]
    end
    confirmed[#confirmed + 1] = { start, NO_END }
    local text = runs_text(sorted_runs(confirmed))
    local item = tree:add(fields.ack, need.range, text):set_generated()
    if #needed > 0 then item:add(fields.ack_below, need.range, need.value[1].exact) end
    if text ~= "none" then say(datagram, "ACK " .. shortened(text)) end
end

local function add_message(datagram, map)
    local nodes, texts = {}, {}
    for index = 1, #map.value, 2 do
        local key = map.value[index]
        if key.kind == "text" then nodes[key.value] = map.value[index + 1] end
    end
    if not nodes.type or nodes.type.kind ~= "text" then
        return malformed(datagram, "the message has no type")
    end
    local name = nodes.type.value
    local tree = datagram.tree:add(fields.type, map.range, name)
    local schema = message_schemas[name] or {}
    for index = 1, #map.value, 2 do
        local key, node = map.value[index], map.value[index + 1]
        if key.kind ~= "text" then
            add_unknown(tree, value_text(key), node)
        elseif schema[key.value] then
            texts[key.value] = add_field(datagram, tree, schema[key.value], node)
        elseif key.value ~= "type" then
            add_unknown(tree, key.value, node)
        end
    end
    datagram.words = { (name:gsub("^[a-z]", string.upper)) }
    for key in (SUMMARIES[name] or ""):gmatch("%S+") do
        if (texts[key] or "") ~= "" then say(datagram, key .. "=" .. texts[key]) end
    end
    if name == "welcome" then note_layout(datagram, nodes) end
    if name == "report" then
        if nodes.need then add_ack(datagram, tree, nodes.need, nodes.done) end
        if (texts.answers or "") ~= "" then say(datagram, "NACK " .. texts.answers) end
    end
end

local function dissect_control(datagram)
    say(datagram, "Control")
    if not holds(datagram, CONTROL_HEADER) then return end
    local tvb, bytes = datagram.tvb, datagram.bytes
    local crc = crc32(bytes:sub(1, PREFIX) .. bytes:sub(CONTROL_HEADER + 1))
    add_checksum(datagram, crc == tvb(PREFIX, 4):le_uint())
    if not is_whole(datagram) then return end
    local map, after = read_value(tvb, CONTROL_HEADER, 0)
    if not map or map.kind ~= "map" or after ~= #bytes then
        return malformed(datagram, "the body is not one msgpack map")
    end
    add_message(datagram, map)
end

---------------------------------------------------------------------------------------------------
-- Data, repairs, sealed datagrams and mismatches

local function coding_set(kind, trailer)
    if kind == REPAIR_BITMAP then return bitmap_runs(trailer) end
    if #trailer % 2 == 1 or #trailer > 2 * MAX_LISTED then return {} end
    local runs = {}
    for _, packet in ipairs(u16s(trailer)) do
        if packet ~= EMPTY_PLACE then runs[#runs + 1] = { packet, packet + 1 } end
    end
    return sorted_runs(runs)
end

local function dissect_packet(datagram, kind)
    say(datagram, kind == DATA and "Data" or "Repair")
    if not holds(datagram, PACKET_HEADER) then return end
    local tvb, tree = datagram.tvb, datagram.tree
    local window, packet, length = tvb(16, 4), tvb(20, 2), tvb(22, 2)
    add_checksum(datagram, word_sum(datagram.bytes) == 0)
    tree:add_le(fields.window, window)
    local window_kind = add_window_kind(datagram, tree, window, window:le_uint())
    say(datagram, "window=" .. decimal(window:le_uint()) .. window_kind)
    if kind == DATA then
        tree:add_le(fields.packet, packet)
        say(datagram, "packet=" .. decimal(packet:le_uint()))
    end
    tree:add_le(fields.length, length)
    local after = PACKET_HEADER + length:le_uint()
    if after == PACKET_HEADER then return malformed(datagram, "the payload is empty") end
    if not holds(datagram, after) then return end
    tree:add(fields.payload, tvb(PACKET_HEADER, length:le_uint()))
    if kind == DATA then
        if datagram.size > after then malformed(datagram, "bytes follow the payload") end
    elseif is_whole(datagram) and kind == PARITY then
        if datagram.size ~= after + 8 then return malformed(datagram, "it has no valid draw") end
        local share = decimal(2 ^ math.min(32, tvb(after + 6, 2):le_uint()))
        local drawn = "about 1 in " .. share .. " of " .. decimal(tvb(after + 4, 2):le_uint())
        tree:add(fields.set, tvb(after), drawn)
        say(datagram, "XOR of " .. drawn)
    elseif is_whole(datagram) then
        local runs = coding_set(kind, datagram.bytes:sub(after + 1))
        if #runs == 0 then return malformed(datagram, "it has no valid coding set") end
        local item = tree:add(fields.set, tvb(after), runs_text(runs))
        add_packets(datagram, item, tvb(after), runs, fields.set_size, fields.set_packet)
        say(datagram, "XOR of " .. shortened(runs_text(runs)))
    end
end

local function dissect_sealed(datagram, kind)
    say(datagram, "Sealed " .. KINDS[kind]:match("%a+"):lower())
    local tvb, start, tag = datagram.tvb, PREFIX + NONCE, datagram.size - TAG
    if not holds(datagram, start) then return end
    datagram.tree:add(fields.nonce, tvb(PREFIX, NONCE))
    if holds(datagram, start + 1 + TAG) and is_whole(datagram) then
        datagram.tree:add(fields.sealed, tvb(start, tag - start))
        datagram.tree:add(fields.tag, tvb(tag, TAG))
    end
end

local function dissect_datagram(datagram)
    if not holds(datagram, PREFIX) then return say(datagram, "Datagram") end
    local tvb, tree = datagram.tvb, datagram.tree
    local magic, version, kind = datagram.bytes:sub(1, 2), datagram.bytes:byte(3, 4)
    tree:add(fields.magic, tvb(0, 2))
    tree:add(fields.version, tvb(2, 1))
    local kind_item = tree:add(magic == MISMATCH and fields.mismatch or fields.kind, tvb(3, 1))
    tree:add_le(fields.transfer, tvb(4, 8))
    if magic == MISMATCH then
        kind_item:add_proto_expert_info(notes.mismatch)
        say(datagram, "Mismatch: the answerer " .. (MISMATCHES[kind] or "gives an unknown reason"))
    elseif version ~= VERSION then
        tree:add_proto_expert_info(notes.version)
        say(datagram, "Version " .. version)
    elseif not KINDS[kind] then
        say(datagram, "Kind " .. kind)
        malformed(datagram, "its kind is unknown")
    elseif magic == SEALED then
        dissect_sealed(datagram, kind)
    elseif kind == CONTROL then
        dissect_control(datagram)
    else
        dissect_packet(datagram, kind)
    end
end

---------------------------------------------------------------------------------------------------
-- Frames

-- With UDP_SEGMENT or GRO, a capture shows a run of datagrams as one. All but the last have one
-- size, and each begins with the same magic, version and transfer. Returns that size, or nil.
local function segment_size(bytes)
    local function begins_at(offset)
        return bytes:sub(offset + 1, offset + 3) == bytes:sub(1, 3)
            and bytes:sub(offset + 5, offset + PREFIX) == bytes:sub(5, PREFIX)
    end
    local size = PREFIX
    if #bytes >= PACKET_HEADER and bytes:sub(1, 2) == PLAIN and bytes:byte(4) ~= CONTROL then
        size = PACKET_HEADER + u16s(bytes:sub(23, 24))[1] -- A payload may hold anything.
    end
    while true do
        local found = bytes:find(bytes:sub(1, 3), size + 1, true)
        if not found or found - 1 > MAX_DATAGRAM or found - 1 + PREFIX > #bytes then return nil end
        size = found - 1
        local offset = size
        while begins_at(offset) do offset = offset + size end
        if offset + PREFIX > #bytes then return size end
        size = size + 1
    end
end

local function has_magic(bytes)
    local magic = bytes:sub(1, 2)
    return magic == PLAIN or magic == SEALED or magic == MISMATCH
end

local function captured(tvb)
    return tvb:len() > 0 and tvb:raw() or ""
end

local function dissect_frame(tvb, pinfo, root)
    local bytes, total = captured(tvb), tvb:reported_len()
    if not has_magic(bytes) then return 0 end
    local size, frame, summaries, flaw = segment_size(bytes) or total, { items = 0 }, {}, nil
    local count = math.ceil(total / size)
    for offset = 0, #bytes - 1, size do
        local range = tvb(offset, math.min(size, #bytes - offset))
        local datagram = {
            tvb = range:tvb(),
            bytes = bytes:sub(offset + 1, offset + size),
            size = math.min(size, total - offset),
            transfer = bytes:sub(offset + 5, offset + PREFIX),
            tree = root:add(idnc, range),
            words = {},
            frame = frame,
        }
        if count > 1 and offset == 0 then
            datagram.tree:add(fields.merged, count):set_generated()
        end
        dissect_datagram(datagram)
        if not is_whole(datagram) then
            datagram.tree:add_proto_expert_info(notes.cut)
            datagram.flaw = datagram.flaw or "Cut off by the capture"
        end
        flaw = flaw or datagram.flaw
        summaries[#summaries + 1] = table.concat(datagram.words, " ")
        datagram.tree:append_text(", " .. summaries[#summaries])
    end
    local info = summaries[1]
    if count > 1 then
        info = decimal(count) .. " datagrams: " .. info .. " ... " .. summaries[#summaries]
    end
    pinfo.cols.protocol:set("IDNC")
    pinfo.cols.info:set(info .. (flaw and " [" .. flaw .. "]" or ""))
    return #bytes
end

-- On other ports the start of a datagram must fit. The checksum need not, so that damage shows.
local function looks_like_ours(tvb)
    if tvb:len() < PREFIX then return false end
    local magic, version, kind = tvb:raw(0, 2), tvb(2, 1):uint(), tvb(3, 1):uint()
    local size = tvb:reported_len()
    if magic == MISMATCH then return size == PREFIX and MISMATCHES[kind] ~= nil end
    if version ~= VERSION or not KINDS[kind] then return false end
    if magic == SEALED then return size > PREFIX + NONCE + TAG end
    if magic ~= PLAIN then return false end
    if kind == CONTROL then return read_head(tvb, CONTROL_HEADER) == "map" end
    return tvb:len() >= PACKET_HEADER and PACKET_HEADER + tvb(22, 2):le_uint() <= size
end

idnc.dissector = dissect_frame
idnc:register_heuristic("udp", function(tvb, pinfo, root)
    return looks_like_ours(tvb) and dissect_frame(tvb, pinfo, root) > 0
end)
DissectorTable.get("udp.port"):add("7368-7369", idnc)
