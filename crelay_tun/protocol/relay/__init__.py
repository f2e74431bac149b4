"""Crelay itself: moving sealed packets along a path. Read this beside the paper's section "The Crelay Protocol".

A stream is the numbered packets that a source sends along one list of forwarders; a position is a place in that list.
The node, not the stream, takes turns and reports. In its turn it sends one batch to each next hop, with the packets
of all streams that go there. A report is the paper's ACKs and receiving statuses together, for every packet under way,
and one frame reports on all of a neighbour's streams.

| A packet is in | while | kept in | and leaves through |
|---|---|---|---|
| S0 | it is heard but not decoded | Store.records | Receiver: decoded, and its tag agrees |
| S1 | those ahead may have it and have not reported | Sender, Stream.overheard | Sender.reported, Sender.expire |
| S2 | they have reported, or been polled enough | Store.ready | Composer.packets, as a repair or as data |
| none | somebody further along is known to have it | Holders | |

| A forwarder reports when | In the paper | Reports. |
|---|---|---|
| it has decoded a packet, or its record of one has changed | ACK case 1; receiving status | after_packets |
| upstream sends a packet that it knows to have come further | ACK case 2 | after_packets |
| on the way back, it learns that packets have arrived | ACK case 3 | after_arrivals |
| it is polled | none: polls come before S1's timeout | after_poll |

A lost report costs only time. The packets stay in S1, the sender polls, and the next report says it all again. They are
resent only once polls would cost more than resending does, or at the paper's timeout, which is a count of polls.

outbox.py decides what may be sent now, and source.py lets packets in. The paper's queue for each next hop is in
batches.py, its smallest segment in repair.py, and its record, with the rule for segments that overlap, in record.py.

row        the paper's place in a codeword, across all of a packet's codewords; a segment is a range of rows
sealed     encrypted from end to end; the relay never looks inside
lane       1 for a stream of urgent packets, 0 for bulk
live       proved fresh by a challenge. Any other frame may be a recording, or may come over a one-way link
way back   the forwarders that pass the news of arrivals to the source, whose window waits for it
reading    how strongly a node hears a talker, and which of its latest frames arrived; release 0.1 sends none
body       a frame's bytes after the 802.11 header; its level is how much parity its announcements get
SPAN       how far a source may run ahead of its oldest missing packet; REACH, how many positions a report can name
"""
