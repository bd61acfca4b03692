from fddsim.base.clock import Clock, Mailbox, Phase


def test_those_who_wait_for_one_phase_go_on_in_the_order_that_they_began():
    clock, woken = Clock(), []

    def agent(name, *times):
        for time in times:
            yield clock.at(*time)
            woken.append(name)

    late, early = (1, Phase.SCHEDULE), (1, Phase.MEASURE)
    for name, *times in ("a", late, late), ("b", early, late), ("c", late):
        clock.process(agent(name, *times))
    clock.run_until(*late)
    assert woken == ["b"]
    clock.run_until(2, Phase.MEASURE)
    assert "".join(woken) == "bacba"


def test_a_mailbox_wakes_its_reader_and_keeps_what_nobody_waits_for():
    clock, read = Clock(), []
    mailbox = Mailbox(clock)

    def reader():
        read.append((yield mailbox.get()))

    clock.process(reader())
    for item, arrival in ("late", 3), ("first", 2), ("second", 2):
        mailbox.send(item, arrival)
    clock.run_until(2, Phase.DELIVER)
    assert (read, mailbox.take_all()) == ([], [])
    clock.run_until(2, Phase.SCHEDULE)
    assert (read, mailbox.take_all(), mailbox.take_all()) == (["first"], ["second"], [])
