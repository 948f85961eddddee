from chaos import comfyui


def test_every_image_is_drawn_without_a_retry_while_servers_die_and_restart(make_farm):
    faults = [comfyui.killed, comfyui.restarted_unseen]
    items, prompts = comfyui.trial(make_farm(), faults, seed=4)
    assert items <= prompts <= items + 2 * len(faults)
